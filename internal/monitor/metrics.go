package monitor

import (
	"net/http"
	"time"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// Handler serves /metrics and /healthz.
func (m *Monitor) Handler() http.Handler { return handler(m.Problems, m.cfg.Expiry, m.collect) }

func number(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

var reasonLabels = [flow.EndReasons]string{"", "idle_timeout", "active_timeout", "end_of_flow", "forced_end", "lack_of_resources", "next_question"}

func (m *Monitor) collect(put putFunc) {
	s := m.Stats()
	for fate := range packet.Fates {
		put("frames_total", "Frames received, by what became of them.", float64(s.Fates[fate]), "fate", fate.Key())
	}
	put("received_bytes_total", "Length on the wire of the frames received.", float64(s.Bytes))
	put("kernel_drops_total", "Frames that found their capture ring full.", float64(s.KernelDrops))
	for reason, n := range s.NICDrops.Losses {
		put("card_drops_total", "Frames that a card discarded before the kernel had them.", float64(n), "reason", nic.Loss(reason).Key())
	}
	put("link_gaps_total", "Times that an interface was down or gone.", float64(s.LinkGaps))
	put("list_cuts_total", "Packets that a list had no room for.", float64(s.LabelsCut), "list", "mpls")
	put("list_cuts_total", "Packets that a list had no room for.", float64(s.EgressCut), "list", "egress")
	for name, up := range m.cfg.Links() {
		put("interface_up", "Whether frames can arrive on the interface.", number(up), "interface", name)
	}
	put("cache_flows", "Flows in the cache.", float64(s.Flows))
	put("cache_capacity_flows", "Flows that the cache can hold.", float64(m.cfg.MaxFlows))
	for reason := flow.IdleTimeout; reason < flow.EndReasons; reason++ {
		put("records_total", "Flow records made, by why they ended.", float64(s.Ended[reason]), "reason", reasonLabels[reason])
	}
	for cause := range flood.Causes {
		put("aggregated_packets_total", "Packets of new flows that were counted under a coarser key.",
			float64(s.Aggregated.Packets[cause]), "cause", cause.Key())
	}
	put("aggregating", "Whether new flows were aggregated in the last five seconds.", number(m.IsFlooded()))
	put("last_aggregated_timestamp_seconds", "When a packet was last aggregated, or 0.", float64(s.Aggregated.Latest/1e6)/1e3)
	for p := range app.ProtocolCount {
		put("metadata_read_total", "Messages and handshakes that application metadata was read from.", float64(s.Apps.Read[p]), "protocol", p.String())
	}
	for cause := range app.Causes {
		put("metadata_given_up_total", "Times that application metadata was given up, in whole or in part.", float64(s.Apps.GivenUp[cause]), "reason", cause.Key())
	}
	for _, o := range m.Outputs() {
		put("output_shortened_records_total", "Flow records that had no room for all their application metadata.", float64(o.Shortened), "output", o.Name)
		put("output_delivered_records_total", "Flow records that the output has written or sent.", float64(o.Delivered.Records), "output", o.Name)
		put("output_lost_records_total", "Flow records that the output has lost.", float64(o.Lost.Records), "output", o.Name)
		put("output_unconfirmed_records_total", "Flow records that were sent, but that the collector may never have read.", float64(o.Unconfirmed.Records), "output", o.Name)
		put("output_queued_records", "Flow records that wait for the output, in memory or in a spool.", float64(o.Queued+o.Waiting.Records), "output", o.Name)
		put("output_up", "Whether the output is taking records.", number(!o.Failing && !o.Stalled), "output", o.Name)
		if o.Rotation > 0 {
			put("last_sealed_age_seconds", "Time since a file was sealed, or else since the start.", time.Since(o.SealedAt).Seconds())
			put("rotation_period_seconds", "Time between files.", o.Rotation.Seconds())
		}
	}
	if stamps := m.cfg.Stamps(); stamps != nil {
		put("timestamp_tokens_total", "Time-stamp tokens that were stored.", float64(stamps.Stored))
		put("timestamp_failures_total", "Attempts to get a time-stamp token that failed.", float64(stamps.Failures))
		put("timestamp_pending_files", "Sealed files that wait for their time-stamp token.", float64(stamps.Pending))
	}
}
