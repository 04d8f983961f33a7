package main

import (
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/meter"
	"flowprobe/internal/monitor"
	"flowprobe/internal/sink"
)

// summarize accounts for every frame and record, and reports whether a sink
// failed to deliver any.
func (o *runOptions) summarize(stats *meter.Stats, sinks []sink.Sink, took time.Duration) (lost bool) {
	var outputs []sink.Report
	for _, s := range sinks {
		r := s.Report()
		outputs = append(outputs, r)
		lost = lost || r.Undelivered() > 0
	}
	for _, line := range monitor.Summarize(stats, o.meter.Live, outputs) {
		summaryLine(line.Topic, line.Text)
	}
	if o.out.signing.CertPath != "" {
		summaryLine("signer", o.out.signing.CertPath)
	}
	if stamps := o.out.store.Stamper.Stamps(); stamps != nil {
		summaryLine("tokens", stamps.Describe())
	}
	summaryLine("time", took.Round(time.Millisecond).String())
	return lost
}

func summaryLine(topic string, parts ...string) {
	text := escape.Printable(strings.Join(parts, ""))
	if logging.isJSON() {
		slog.Info("summary", strings.ToLower(strings.ReplaceAll(topic, " ", "_")), text)
	} else {
		say(stderr, console.Wrap(fmt.Sprintf("%-9s%s", topic, text), console.Width(os.Stderr), 9))
	}
}
