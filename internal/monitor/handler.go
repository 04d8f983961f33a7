package monitor

import (
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/host/version"
)

// putFunc reports one value of a metric. name lacks the prefix "flowprobe_". A name that ends in
// "_total" makes a counter, and any other a gauge. Users rely on the names, so they must not
// change. label is empty, or one label's name and value.
type putFunc func(name, help string, v float64, label ...string)

// metrics is a prometheus.Collector that computes its values at each scrape.
type metrics func(putFunc)

// Describe describes nothing, since some metrics come only with some flags.
func (metrics) Describe(chan<- *prometheus.Desc) {}

func (m metrics) Collect(out chan<- prometheus.Metric) {
	m(func(name, help string, v float64, label ...string) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		labels := prometheus.Labels{}
		if label != nil {
			labels[label[0]] = escape.Printable(label[1])
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("flowprobe_"+name, help, nil, labels), kind, v)
	})
}

// handler returns the handler of /metrics and /healthz. It serves a command's own metrics, and
// those that every command has. /healthz fails unless problems returns nil.
func handler(problems func() []string, expiry func() time.Time, own metrics) http.Handler {
	all := metrics(func(put putFunc) {
		put("build_info", "The version that is running.", 1, "version", version.String())
		put("healthy", "Whether /healthz succeeds.", number(problems() == nil))
		if at := expiry(); !at.IsZero() {
			put("certificate_expiry_timestamp_seconds", "When the signing certificate runs out.", float64(at.Unix()))
		}
		own(put)
	})
	registry := prometheus.NewRegistry()
	process := collectors.NewProcessCollector(collectors.ProcessCollectorOpts{})
	registry.MustRegister(all, collectors.NewGoCollector(), process)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if found := problems(); found != nil {
			http.Error(w, strings.Join(found, "\n"), http.StatusServiceUnavailable)
		} else {
			_, _ = io.WriteString(w, "ok\n") // the client may have gone
		}
	})
	return mux
}
