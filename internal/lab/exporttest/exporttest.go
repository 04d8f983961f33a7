// Package exporttest has the helpers that the tests of the exporter's spool and transports share.
package exporttest

import (
	"testing"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	"flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/testenv"
	"flowprobe/internal/sink"
)

// Export is a whole run of a probe that sends to url. It meters one flow for each source port from first up to but
// not including end, in that order, and returns the final report.
func Export(t *testing.T, url string, cfg exporter.Config, first, end int) sink.Report {
	t.Helper()
	target, err := exporter.ParseTarget(url)
	testenv.Must(t, err)
	s, err := sink.NewExport(target, cfg, flowtest.FileConfig.Records, sink.Share{}, false)
	testenv.Must(t, err)
	metering := flowtest.MeterConfig()
	metering.Cache.MaxFlows = end + 1 // no flow is evicted, so they leave in order
	frames := flowtest.NewFlows(end)[first:]
	_, err = flowtest.MeterInto(t, metering, flowtest.CaptureOf(0, frames...), s)
	testenv.Must(t, err)
	return s.Report()
}

// Start returns an exporter for url. The caller closes it.
func Start(t *testing.T, url string, cfg exporter.Config) *exporter.Exporter {
	t.Helper()
	target, err := exporter.ParseTarget(url)
	testenv.Must(t, err)
	e, err := exporter.New(target, cfg)
	testenv.Must(t, err)
	return e
}

// SendOneFlow gives e a message with one flow record, whose source port is 53.
func SendOneFlow(e *exporter.Exporter) {
	e.Send(flowtest.MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0006 0035"), flow.Tally{Records: 1})
}

// WithSpool returns a configuration with a spool of the given size, which lasts as long as the test.
func WithSpool(t *testing.T, size int64) exporter.Config {
	return exporter.Config{SpoolDir: t.TempDir(), SpoolSize: size}
}

// InOrder ends the test unless the source ports of the records count up from first.
func InOrder(t *testing.T, records []flowtest.Record, first int) {
	t.Helper()
	for i, r := range records {
		if port := int(r.Number("sourceTransportPort")); port != first+i {
			t.Fatalf("record %d has port %d, not %d", i, port, first+i)
		}
	}
}
