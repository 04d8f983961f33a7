package main

import (
	"fmt"
	"log/slog"
	"strings"
	"time"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/sink"
)

// summarize accounts for every frame and record, and reports whether a sink
// failed to deliver any.
func (o *runOptions) summarize(stats *meter.Stats, sinks []sink.Sink, took time.Duration) (lost bool) {
	var fates, reasons []string
	for fate, n := range stats.Fates {
		if n > 0 || packet.Fate(fate) == packet.Metered {
			fates = append(fates, units.Count(n)+" "+packet.Fate(fate).String())
		}
	}
	summaryLine("frames", units.Count(stats.Received), " received = ", strings.Join(fates, " + "))
	if o.meter.Live {
		summaryLine("kernel", units.Count(stats.KernelDrops), " dropped, ", units.Counted(stats.LinkGaps, "link gap"))
		summaryLine("card", describeCardDrops(stats.CardDrops))
	}
	if stats.Split > 0 {
		summaryLine("offload", units.Count(stats.Split), " of those frames came merged into others")
	}
	if stats.EgressCut > 0 {
		summaryLine("egress", units.Counted(stats.EgressCut, "packet"), fmt.Sprintf(" left by more than the %d interfaces that are listed", flow.MaxEgress))
	}
	if stats.LabelsCut > 0 {
		summaryLine("labels", units.Counted(stats.LabelsCut, "packet"), fmt.Sprintf(" had more than the %d that are listed", flow.MaxLabels))
	}
	for reason, n := range stats.Ended {
		if n > 0 {
			reasons = append(reasons, units.Count(n)+" "+flow.EndReason(reason).String())
		}
	}
	summaryLine("records", strings.TrimSuffix(units.Count(stats.Records())+" made = "+strings.Join(reasons, " + "), " = "))
	for _, s := range sinks {
		r := s.Report()
		summaryLine("output", describeOutput(r))
		lost = lost || r.Lost.Records+r.Waiting.Records > 0
	}
	if o.out.signing.CertPath != "" {
		summaryLine("signer", o.out.signing.CertPath)
	}
	summaryLine("time", took.Round(time.Millisecond).String())
	return lost
}

func describeCardDrops(drops nic.Account) string {
	var reasons []string
	for reason, n := range drops.Losses {
		if n > 0 {
			reasons = append(reasons, units.Count(n)+" "+nic.Loss(reason).String())
		}
	}
	text := strings.TrimSuffix(units.Count(drops.Total())+" discarded = "+strings.Join(reasons, " + "), " = ")
	if drops.Unread > 0 {
		text += ", and perhaps more: its counters could not always be read"
	}
	return text
}

func describeOutput(r sink.Report) string {
	line := fmt.Sprintf("%s: %s delivered, %s lost", r.Name, units.Counted(r.Delivered.Records, "record"), units.Count(r.Lost.Records))
	if r.Lost.Records > 0 {
		line += " with " + units.Counted(r.Lost.Packets, "packet")
	}
	if r.Waiting.Records > 0 {
		line += ", " + units.Count(r.Waiting.Records) + " spooled"
	}
	switch {
	case r.Lost.Records+r.Waiting.Records == 0:
	case r.Cause != nil:
		line += " (" + text.Printable(r.Cause.Error()) + ")"
	case r.Lost.Records > 0:
		line += " (its queue was full: raise --queue)"
	}
	return line
}

func summaryLine(topic string, text ...string) {
	if logging.isJSON() {
		slog.Info("summary", topic, strings.Join(text, ""))
	} else {
		say(stderr, fmt.Sprintf("%-9s", topic), strings.Join(text, ""))
	}
}
