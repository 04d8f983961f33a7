package monitor

import (
	"fmt"
	"strings"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
	"flowprobe/internal/sink"
)

// Line is one topic of a summary.
type Line struct{ Topic, Text string }

// Summarize returns the lines that account for every frame and record of a run that has ended. live
// adds the losses of the kernel and the NICs.
func Summarize(stats *meter.Stats, live bool, outputs []sink.Report) (lines []Line) {
	add := func(topic string, parts ...string) { lines = append(lines, Line{topic, strings.Join(parts, "")}) }
	var fates []string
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
		add("card", describeNICDrops(stats.NICDrops))
	}
	if stats.Split > 0 {
		add("offload", units.Count(stats.Split), " of those frames came merged into others")
	}
	if stats.EgressCut > 0 {
		const format = " left by more than the %d interfaces that are listed"
		add("egress", units.Counted(stats.EgressCut, "packet"), fmt.Sprintf(format, flow.MaxEgress))
	}
	if stats.LabelsCut > 0 {
		const format = " had more than the %d that are listed"
		add("labels", units.Counted(stats.LabelsCut, "packet"), fmt.Sprintf(format, flow.MaxLabels))
	}
	if counts := &stats.Aggregated; counts.Total() > 0 {
		add("flood", sumOf[flood.Cause](counts.Packets[:], "packets aggregated"),
			", from ", clockTime(counts.First), " to ", clockTime(counts.Last))
	}
	if stats.Apps.Wanted != 0 {
		add("apps", describeApps(&stats.Apps))
	}
	add("records", sumOf[flow.EndReason](stats.Ended[:], "made"))
	for _, r := range outputs {
		add("output", r.Describe())
	}
	return lines
}

// sum formats a total and its parts, if it has any, such as "5 discarded = 2 missed + 3 too long".
func sum(total uint64, what string, parts []string) string {
	return strings.TrimSuffix(units.Count(total)+" "+what+" = "+strings.Join(parts, " + "), " = ")
}

func describeApps(counts *app.Counts) string {
	read := sumOf[app.Protocol](counts.Read[:], "read")
	givenUp := sumOf[app.Cause](counts.GivenUp[:], "given up")
	return read + "; " + givenUp
}

// sumOf is sum for counts that are indexed by Kind. Each count that is not 0 is a part, named by
// its Kind.
func sumOf[Kind interface {
	~uint8
	fmt.Stringer
}](counts []uint64, what string) string {
	var total uint64
	var parts []string
	for kind, n := range counts {
		total += n
		if n > 0 {
			parts = append(parts, units.Count(n)+" "+Kind(kind).String())
		}
	}
	return sum(total, what, parts)
}

func describeNICDrops(drops nic.Account) string {
	text := sumOf[nic.Loss](drops.Losses[:], "discarded")
	if drops.Unread > 0 {
		text += ", and perhaps more: its counters could not always be read"
	}
	return text
}
