package main

import (
	"fmt"
	"log/slog"
	"strings"
	"time"

	"flowprobe/internal/display"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfixtext"
	"flowprobe/internal/meter"
	"flowprobe/internal/nic"
	"flowprobe/internal/packet"
	"flowprobe/internal/sink"
)

// summarize accounts for every frame and record, and reports whether a sink
// failed to deliver any.
func (o *runOptions) summarize(stats *meter.Stats, sinks []sink.Sink, took time.Duration) (lost bool) {
	var fates, reasons []string
	for fate, n := range stats.Fates {
		if n > 0 || packet.Fate(fate) == packet.Metered {
			fates = append(fates, display.Count(n)+" "+packet.Fate(fate).String())
		}
	}
	summaryLine("frames", display.Count(stats.Received), " received = ", strings.Join(fates, " + "))
	if o.meter.Live {
		summaryLine("kernel", display.Count(stats.KernelDrops), " dropped, ", display.Counted(stats.LinkGaps, "link gap"))
		summaryLine("card", describeCardDrops(stats.CardDrops))
	}
	if stats.Split > 0 {
		summaryLine("offload", display.Count(stats.Split), " of those frames came merged into others")
	}
	if stats.EgressCut > 0 {
		summaryLine("egress", display.Counted(stats.EgressCut, "packet"), fmt.Sprintf(" left by more than the %d interfaces that are listed", flow.MaxEgress))
	}
	if stats.LabelsCut > 0 {
		summaryLine("labels", display.Counted(stats.LabelsCut, "packet"), fmt.Sprintf(" had more than the %d that are listed", flow.MaxLabels))
	}
	for reason, n := range stats.Ended {
		if n > 0 {
			reasons = append(reasons, display.Count(n)+" "+flow.EndReason(reason).String())
		}
	}
	summaryLine("records", strings.TrimSuffix(display.Count(stats.Records())+" made = "+strings.Join(reasons, " + "), " = "))
	for _, s := range sinks {
		r := s.Report()
		summaryLine("output", describeOutput(r))
		lost = lost || r.Lost.Records+r.Waiting.Records > 0
	}
	if o.out.signing.cert != "" {
		summaryLine("signer", o.out.signing.cert)
	}
	summaryLine("time", took.Round(time.Millisecond).String())
	return lost
}

func describeCardDrops(drops nic.Account) string {
	var reasons []string
	for reason, n := range drops.Losses {
		if n > 0 {
			reasons = append(reasons, display.Count(n)+" "+nic.Loss(reason).String())
		}
	}
	text := strings.TrimSuffix(display.Count(drops.Total())+" discarded = "+strings.Join(reasons, " + "), " = ")
	if drops.Unread > 0 {
		text += ", and perhaps more: its counters could not always be read"
	}
	return text
}

func describeOutput(r sink.Report) string {
	text := fmt.Sprintf("%s: %s delivered, %s lost", r.Name, display.Counted(r.Delivered.Records, "record"), display.Count(r.Lost.Records))
	if r.Lost.Records > 0 {
		text += " with " + display.Counted(r.Lost.Packets, "packet")
	}
	if r.Waiting.Records > 0 {
		text += ", " + display.Count(r.Waiting.Records) + " spooled"
	}
	switch {
	case r.Lost.Records+r.Waiting.Records == 0:
	case r.Cause != nil:
		text += " (" + ipfixtext.Printable(r.Cause.Error()) + ")"
	case r.Lost.Records > 0:
		text += " (its queue was full: raise --queue)"
	}
	return text
}

func summaryLine(topic string, text ...string) {
	if logging.isJSON() {
		slog.Info("summary", topic, strings.Join(text, ""))
	} else {
		say(stderr, fmt.Sprintf("%-9s", topic), strings.Join(text, ""))
	}
}
