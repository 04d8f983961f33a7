package monitor

import (
	"net/http"
	"time"

	"flowprobe/internal/archive/ship"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// Handler returns the handler of /metrics and /healthz for the run.
func (m *Monitor) Handler() http.Handler { return handler(m.Problems, m.cfg.Expiry, m.collect) }

// number returns the value of a gauge for b: 1 or 0.
func number(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// reasonLabels holds the values of the label "reason", by flow.EndReason.
var reasonLabels = [flow.EndReasons]string{
	"", "idle_timeout", "active_timeout", "end_of_flow", "forced_end", "lack_of_resources", "next_question",
}

// collect reports the current value of each of the run's metrics.
func (m *Monitor) collect(put putFunc) {
	s := m.Stats()
	m.collectCapture(&s, put)
	m.collectCache(&s, put)
	collectApps(&s.Apps, put)
	for _, o := range m.Outputs() {
		collectOutput(&o, put)
	}
	if stamps := m.cfg.Stamps(); stamps != nil {
		put("timestamp_tokens_total", "Time-stamp tokens that were stored.", float64(stamps.Stored))
		put("timestamp_failures_total", "Attempts to get a time-stamp token that failed.", float64(stamps.Failures))
		put("timestamp_pending_files", "Sealed files that wait for their time-stamp token.", float64(stamps.Pending))
	}
	collectShipping(m.cfg.Shipper.Stats(), put)
}

// collectShipping reports the metrics of --on-seal, unless s is nil.
func collectShipping(s *ship.Stats, put putFunc) {
	if s == nil {
		return
	}
	put("shipping_files_total", "Sealed files that were shipped.", float64(s.Shipped))
	put("shipping_waiting_files", "Sealed files that wait to be shipped.", float64(s.Waiting))
	put("shipping_failures_total", "Attempts to ship a file that failed.", float64(s.Failures))
	put("shipping_deleted_files_total", "Files that retention deleted before they were shipped.", float64(s.Deleted))
	put("shipping_oldest_age_seconds", "Time since the oldest waiting file was sealed, or 0.", s.OldestAge.Seconds())
}

func (m *Monitor) collectCapture(s *meter.Stats, put putFunc) {
	for fate := range packet.Fates {
		put("frames_total", "Frames received, by what became of them.", float64(s.Fates[fate]), "fate", fate.Key())
	}
	put("received_bytes_total", "Length on the wire of the frames received.", float64(s.Bytes))
	put("kernel_drops_total", "Frames that found their capture ring full.", float64(s.KernelDrops))
	for reason, n := range s.NICDrops.Losses {
		put("card_drops_total", "Frames that a NIC discarded before the kernel had them.",
			float64(n), "reason", nic.Loss(reason).Key())
	}
	put("link_gaps_total", "Times that an interface was down or gone.", float64(s.LinkGaps))
	for name, up := range m.cfg.Links() {
		put("interface_up", "Whether frames can arrive on the interface.", number(up), "interface", name)
	}
}

func (m *Monitor) collectCache(s *meter.Stats, put putFunc) {
	const cutsHelp = "Packets with more MPLS labels or egress interfaces than a record lists."
	put("list_cuts_total", cutsHelp, float64(s.LabelsCut), "list", "mpls")
	put("list_cuts_total", cutsHelp, float64(s.EgressCut), "list", "egress")
	put("cache_flows", "Flows in the cache.", float64(s.Flows))
	put("cache_capacity_flows", "Flows that the cache can hold.", float64(m.cfg.MaxFlows))
	for reason := flow.IdleTimeout; reason < flow.EndReasons; reason++ {
		put("records_total", "Flow records made, by why they ended.",
			float64(s.Ended[reason]), "reason", reasonLabels[reason])
	}
	for cause := range flood.Causes {
		put("aggregated_packets_total", "Packets of new flows that were counted under a coarser key.",
			float64(s.Aggregated.Packets[cause]), "cause", cause.Key())
	}
	put("aggregating", "Whether new flows were aggregated in the last five seconds.", number(m.IsFlooded()))
	latestMillis := s.Aggregated.Latest / 1e6
	put("last_aggregated_timestamp_seconds", "When a packet was last aggregated, or 0.", float64(latestMillis)/1e3)
}

func collectApps(counts *app.Counts, put putFunc) {
	for p := range app.ProtocolCount {
		put("metadata_read_total", "Messages and handshakes that application metadata was read from.",
			float64(counts.Read[p]), "protocol", p.String())
	}
	for cause := range app.Causes {
		put("metadata_given_up_total", "Times that application metadata was given up, in whole or in part.",
			float64(counts.GivenUp[cause]), "reason", cause.Key())
	}
}

func collectOutput(o *Output, put putFunc) {
	putRecords := func(name, help string, records uint64) { put(name, help, float64(records), "output", o.Name) }
	putRecords("output_shortened_records_total",
		"Flow records that had no room for all their application metadata.", o.Shortened)
	putRecords("output_delivered_records_total",
		"Flow records that the output has written or sent.", o.Delivered.Records)
	putRecords("output_lost_records_total",
		"Flow records that the output has lost.", o.Lost.Records)
	putRecords("output_unconfirmed_records_total",
		"Flow records that were sent, but that the collector may never have read.", o.Unconfirmed.Records)
	putRecords("output_queued_records",
		"Flow records that wait for the output, in memory or in a spool.", o.Queued+o.Waiting.Records)
	put("output_up", "Whether the output is taking records.", number(!o.Failing && !o.Stalled), "output", o.Name)
	if o.Rotation > 0 {
		sealedAge := time.Since(o.SealedAt)
		put("last_sealed_age_seconds", "Time since a file was sealed, or else since the start.", sealedAge.Seconds())
		put("rotation_period_seconds", "Time between files.", o.Rotation.Seconds())
	}
}
