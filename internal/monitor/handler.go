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

// putFunc takes a metric. Its name says whether it is a counter, and is a promise
// to users. A label is a name and a value.
type putFunc func(name, help string, v float64, label ...string)

// metrics makes the values at each scrape.
type metrics func(putFunc)

// Describe describes nothing, since some metrics come only with some flags.
func (metrics) Describe(chan<- *prometheus.Desc) {}

func (m metrics) Collect(out chan<- prometheus.Metric) {
	m(func(name, help string, v float64, label ...string) {
		kind, labels := prometheus.GaugeValue, prometheus.Labels{}
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		if label != nil {
			labels[label[0]] = escape.Printable(label[1])
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("flowprobe_"+name, help, nil, labels), kind, v)
	})
}

// handler adds what every command has to its own metrics.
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
	registry.MustRegister(all, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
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
