package report

import (
	"bufio"
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/view"
)

// maxTracked is how many values a ranking keeps. Beyond that it drops the
// smaller half, so a value that comes back may be undercounted.
const maxTracked = 1 << 16

type ranking[K comparable] struct {
	totals map[K]flow.Tally
	slack  uint64 // the most octets that any value may have lost
}

func (r *ranking[K]) add(key K, t flow.Tally) {
	if r.totals == nil {
		r.totals = map[K]flow.Tally{}
	}
	if len(r.totals) == maxTracked {
		dropped := r.sorted()[maxTracked/2:]
		r.slack += r.totals[dropped[0]].Octets
		for _, k := range dropped {
			delete(r.totals, k)
		}
	}
	t.Add(r.totals[key])
	r.totals[key] = t
}

func (r *ranking[K]) sorted() []K {
	type row struct {
		key    K
		octets uint64
	}
	rows := make([]row, 0, len(r.totals))
	for k, t := range r.totals {
		rows = append(rows, row{k, t.Octets})
	}
	slices.SortFunc(rows, func(a, b row) int { return cmp.Compare(b.octets, a.octets) })
	keys := make([]K, len(rows))
	for i := range rows {
		keys[i] = rows[i].key
	}
	return keys
}

func (r *ranking[K]) print(out *bufio.Writer, title string, t *Top, name func(K) string) {
	keys := slices.SortedFunc(maps.Keys(r.totals), func(a, b K) int {
		if c := cmp.Compare(r.totals[b].Octets, r.totals[a].Octets); c != 0 {
			return c
		}
		return cmp.Compare(name(a), name(b))
	})
	if len(keys) == 0 {
		return
	}
	_ = out.WriteByte('\n')
	table := Table{Out: out, Width: t.Width, Columns: []Column{
		{Title: fmt.Sprintf("%-21s", title)}, {Title: "  OCTETS", Right: true}, {Title: "SHARE", Right: true},
		{Title: "    PACKETS", Right: true, Optional: 1}, {Title: "  FLOWS", Right: true, Optional: 2}, {Optional: 3},
	}}
	for _, k := range keys[:min(t.Rows, len(keys))] {
		v := r.totals[k]
		table.Add(name(k), units.SI(float64(v.Octets), "B"), fmt.Sprintf("%.1f%%", 100*float64(v.Octets)/float64(max(t.total.Octets, 1))),
			units.Count(v.Packets), units.Count(v.Records), console.Bar(float64(v.Octets)/float64(max(r.totals[keys[0]].Octets, 1)), 16))
	}
	if r.slack > 0 {
		table.Add("(too many to keep all: each may be short by up to " + units.SI(float64(r.slack), "B") + ")")
	}
	table.Flush()
}

// Top sums up flows in bounded memory.
type Top struct {
	Rows, Width int            // of each ranking, and of the terminal
	Zone        *time.Location // nil for UTC

	total                 flow.Tally
	sources, destinations ranking[netip.Addr]
	ports                 ranking[[2]uint16]
	protocols             ranking[uint8]
	labels                ranking[uint32]
	timeline              timeline
	running               view.Totals
	leastRate, mostRate   float64
	uncounted             uint64 // flows that give no packets
}

// Add counts a flow. Each direction of a biflow counts for its own sender.
func (t *Top) Add(v *view.Flow) {
	t.running.Reduce(v)
	rate := max(v.Sampling, 1)
	t.leastRate, t.mostRate = min(cmp.Or(t.leastRate, rate), rate), max(t.mostRate, rate)
	if !v.Says(view.HasPackets) {
		t.uncounted++
	}
	forward, back := flow.Tally{Records: 1, Packets: v.Packets, Octets: v.Octets}, flow.Tally{Packets: v.ReversePackets, Octets: v.ReverseOctets}
	both := forward
	both.Add(back)
	t.total.Add(both)
	t.timeline.add(v.Start, v.End, float64(both.Octets))
	back.Records = 1
	end := func(has view.Facts, addr netip.Addr, as, inReply *ranking[netip.Addr]) {
		if v.Says(has) {
			as.add(addr, forward)
		}
		if v.Says(has) && back.Packets+back.Octets > 0 {
			inReply.add(addr, back)
		}
	}
	end(view.HasSrc, v.SrcAddr(), &t.sources, &t.destinations)
	end(view.HasDst, v.DstAddr(), &t.destinations, &t.sources)
	if v.Says(view.HasProtocol) {
		t.protocols.add(v.Protocol, both)
	}
	if v.HasPorts() && v.Says(view.HasSrcPort|view.HasDstPort) {
		t.ports.add([2]uint16{uint16(v.Protocol), min(v.SrcPort, v.DstPort)}, both) // the lower is likelier the service
	}
	if v.LabelCount > 0 {
		t.labels.add(v.Label(0), both)
	}
}

// Print writes the report. Write errors stay with out.
func (t *Top) Print(out *bufio.Writer) {
	totals := fmt.Sprintf("%s, %s, %s (%s)", units.Counted(t.total.Records, "flow"), units.Counted(t.total.Packets, "packet"),
		units.Counted(t.total.Octets, "octet"), units.SI(float64(t.total.Octets), "B"))
	switch {
	case t.mostRate > t.leastRate:
		totals += ", sampled at " + oneIn(t.leastRate) + " to " + oneIn(t.mostRate) + ", and not scaled"
	case t.mostRate > 1:
		totals += ", sampled at " + oneIn(t.mostRate) + ", and not scaled"
	}
	_, _ = out.WriteString(console.Wrap(totals, t.Width, 0) + "\n")
	if t.uncounted > 0 {
		_, _ = out.WriteString("No packet count is given for " + units.Counted(t.uncounted, "flow") + ".\n")
	}
	if t.running.Forgot {
		_, _ = out.WriteString(console.Wrap("Over "+units.Count(view.MaxRunning)+" flows with running totals were open at once, so some may be counted twice.", t.Width, 0) + "\n")
	}
	t.timeline.print(out, cmp.Or(t.Width, 80), cmp.Or(t.Zone, time.UTC))
	t.sources.print(out, "SOURCE", t, netip.Addr.String)
	t.destinations.print(out, "DESTINATION", t, netip.Addr.String)
	t.ports.print(out, "LOWER PORT", t, func(p [2]uint16) string { return fmt.Sprint(p[1], "/", flow.ProtocolName(uint8(p[0]))) })
	t.protocols.print(out, "PROTOCOL", t, flow.ProtocolName)
	t.labels.print(out, "TOP MPLS LABEL", t, func(label uint32) string { return fmt.Sprint(label) })
}
