package monitor

import (
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/version"
	"flowprobe/internal/packet"
)

// Handler serves /metrics and /healthz.
func (m *Monitor) Handler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics{m}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if problems := m.Problems(); problems != nil {
			http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		} else {
			_, _ = io.WriteString(w, "ok\n") // the client may have gone
		}
	})
	return mux
}

// metrics makes the values at each scrape. Their names are a promise to users.
type metrics struct{ *Monitor }

// Describe describes nothing, since some metrics come only with some flags.
func (metrics) Describe(chan<- *prometheus.Desc) {}

func number(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

var reasonLabels = [flow.EndReasons]string{"", "idle_timeout", "active_timeout", "end_of_flow", "forced_end", "lack_of_resources"}

func (m metrics) Collect(out chan<- prometheus.Metric) {
	// The name says whether it is a counter. A label is a name and a value.
	put := func(name, help string, v float64, label ...string) {
		kind, labels := prometheus.GaugeValue, prometheus.Labels{}
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		if label != nil {
			labels[label[0]] = escape.Printable(label[1])
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("flowprobe_"+name, help, nil, labels), kind, v)
	}
	s := m.Stats()
	put("build_info", "The version that is running.", 1, "version", version.String())
	put("healthy", "Whether /healthz succeeds.", number(m.Problems() == nil))
	for fate := range packet.Fates {
		put("frames_total", "Frames received, by what became of them.", float64(s.Fates[fate]), "fate", fate.Key())
	}
	put("received_bytes_total", "Length on the wire of the frames received.", float64(s.Bytes))
	put("kernel_drops_total", "Frames that found their capture ring full.", float64(s.KernelDrops))
	for reason, n := range s.CardDrops.Losses {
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
	for _, o := range m.Outputs() {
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
	if expiry := m.cfg.Expiry(); !expiry.IsZero() {
		put("certificate_expiry_timestamp_seconds", "When the signing certificate runs out.", float64(expiry.Unix()))
	}
}
