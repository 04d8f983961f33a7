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

// summarize prints what became of every frame and record. It reports whether a sink failed to deliver any record.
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
	o.out.summarizeShipping()
	topic := "time"
	if logging.isJSON() { // every log entry already has that key, for the time at which it was written
		topic = "duration"
	}
	summaryLine(topic, took.Round(time.Millisecond).String())
	return lost
}

// summaryLine prints one line of a command's closing summary on standard error. If the log is JSON, the line becomes
// a log entry with the topic as its key, so the topic must not be time, level or msg.
func summaryLine(topic string, parts ...string) {
	text := escape.Printable(strings.Join(parts, ""))
	if logging.isJSON() {
		slog.Info("summary", strings.ToLower(strings.ReplaceAll(topic, " ", "_")), text)
	} else {
		const topicWidth = 9
		line := fmt.Sprintf("%-*s%s", topicWidth, topic, text)
		say(stderr, console.Wrap(line, console.Width(os.Stderr), topicWidth))
	}
}
