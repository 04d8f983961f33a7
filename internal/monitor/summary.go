package monitor

import (
	"fmt"
	"strings"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/sink"
)

// Line is one topic of a summary.
type Line struct{ Topic, Text string }

// Summarize accounts for every frame and record of a run that has ended.
func Summarize(stats *meter.Stats, live bool, outputs []sink.Report) (lines []Line) {
	add := func(topic string, parts ...string) { lines = append(lines, Line{topic, strings.Join(parts, "")}) }
	var fates, reasons []string
	for fate, n := range stats.Fates {
		if n > 0 || packet.Fate(fate) == packet.Metered {
			fates = append(fates, units.Count(n)+" "+packet.Fate(fate).String())
		}
	}
	add("frames", sum(stats.Received, "received", fates))
	if types := describeTypes(stats); types != "" {
		add("not IP", types)
	}
	if live {
		add("kernel", units.Count(stats.KernelDrops), " dropped, ", units.Counted(stats.LinkGaps, "link gap"))
		add("card", describeCardDrops(stats.CardDrops))
	}
	if stats.Split > 0 {
		add("offload", units.Count(stats.Split), " of those frames came merged into others")
	}
	if stats.EgressCut > 0 {
		add("egress", units.Counted(stats.EgressCut, "packet"), fmt.Sprintf(" left by more than the %d interfaces that are listed", flow.MaxEgress))
	}
	if stats.LabelsCut > 0 {
		add("labels", units.Counted(stats.LabelsCut, "packet"), fmt.Sprintf(" had more than the %d that are listed", flow.MaxLabels))
	}
	for reason, n := range stats.Ended {
		if n > 0 {
			reasons = append(reasons, units.Count(n)+" "+flow.EndReason(reason).String())
		}
	}
	add("records", sum(stats.Records(), "made", reasons))
	for _, r := range outputs {
		add("output", r.Describe())
	}
	return lines
}

// sum writes a total and its parts, if it has any.
func sum(total uint64, what string, parts []string) string {
	return strings.TrimSuffix(units.Count(total)+" "+what+" = "+strings.Join(parts, " + "), " = ")
}

func describeCardDrops(drops nic.Account) string {
	var reasons []string
	for reason, n := range drops.Losses {
		if n > 0 {
			reasons = append(reasons, units.Count(n)+" "+nic.Loss(reason).String())
		}
	}
	text := sum(drops.Total(), "discarded", reasons)
	if drops.Unread > 0 {
		text += ", and perhaps more: its counters could not always be read"
	}
	return text
}
