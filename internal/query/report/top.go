package report

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
	"flowprobe/internal/query/source"
)

// TopConfig says what is added up, and how it is shown.
type TopConfig struct {
	By          []string      // fields; without any, a table has an overview
	Sort        string        // one of group.MetricNames; empty for octets
	Every       time.Duration // whole seconds; 0 for no intervals
	Format      string        // table, json or csv
	Rows, Width int           // of each ranking, or 0 for all; and of the terminal
	Zone        *time.Location
	Scaled      bool
	From, To    time.Time // zero is no bound
	Limit       int       // of groups; 0 for the usual
}

// The tables of a Top.
const (
	groups = iota
	intervals
	sources
	destinations
	ports
	protocols
	labels
	tables
)

// Top sums up flows. Each direction of a biflow counts for its own sender.
type Top struct {
	TopConfig
	metric  group.Metric
	by      *field.List
	tables  [tables]group.Table
	running view.Totals
	workers []*topWorker
}

// NewTop fails for a field that is malformed.
func NewTop(cfg TopConfig) (t *Top, err error) {
	t = &Top{TopConfig: cfg, metric: group.Metric(slices.Index(group.MetricNames, cmp.Or(cfg.Sort, "octets")))}
	t.Zone, t.Format = cmp.Or(cfg.Zone, time.UTC), cmp.Or(cfg.Format, "table")
	for i := range t.tables {
		t.tables[i].Limit = cfg.Limit
	}
	if step := int64(t.Every / time.Second); step > 0 { // intervals are whole
		if !t.From.IsZero() {
			t.From = time.Unix(t.From.Unix()/step*step, 0)
		}
		if !t.To.IsZero() {
			t.To = time.Unix((t.To.Add(-1).Unix()/step+1)*step, 0)
		}
	}
	t.by, err = field.NewList(cfg.By, styleOf(t.Format, t.Format == "table", t.Zone))
	return t, err
}

// Prepare sets a source up to give what is to be added up.
func (t *Top) Prepare(s *source.Source) {
	s.EachWay, s.Totals, s.From, s.To = true, &t.running, t.From, t.To
}

func (t *Top) isTimed() bool { return !t.From.IsZero() || !t.To.IsZero() }

func (t *Top) isOverview() bool { return t.By == nil && t.Every == 0 && t.Format == "table" }

// Parts returns what the workers need of a view.
func (t *Top) Parts() view.Parts {
	if t.isOverview() {
		return view.All &^ view.Rest
	} else if t.Every > 0 || t.isTimed() {
		return t.by.Parts | view.Counts | view.Times
	}
	return t.by.Parts | view.Counts
}

// summary is what the headline says.
type summary struct {
	total               flow.Tally
	leastRate, mostRate float64
	uncounted           uint64 // flows that give no packets
	overlong            uint64 // flows that span too many intervals
	straddling          uint64 // flows that count whole, though they reach beyond From or To
	overflows           bool
	timeline            timeline
}

func (s *summary) count(tally flow.Tally) {
	s.total.Add(tally)
	s.overflows = s.overflows || s.total.Octets < tally.Octets || s.total.Packets < tally.Packets
}

type topWorker struct {
	*Top
	summary
	by       *field.List
	adders   [tables]group.Adder
	perProto [256]flow.Tally
	perPort  [256]*[1 << 16]flow.Tally // for the three protocols with ports
	back     view.Flow
	backOf   view.Lazy
	key, own []byte
}

// NewWorker returns one more goroutine's way in.
func (t *Top) NewWorker() source.Worker {
	w := &topWorker{Top: t, by: t.by.Fork(), summary: summary{leastRate: math.Inf(1)}}
	w.backOf = func() *view.Flow { return &w.back }
	for i := range w.adders {
		w.adders[i].Table = &t.tables[i]
	}
	t.workers = append(t.workers, w)
	return w
}

func (*topWorker) Commit() error { return nil }

func (w *topWorker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() {
		return
	}
	v := viewOf()
	if rate := v.Sampling; rate < w.leastRate || rate > w.mostRate {
		w.leastRate, w.mostRate = min(w.leastRate, rate), max(w.mostRate, rate)
	}
	if !v.HasAll(view.HasPackets) {
		w.uncounted++
	}
	both := flow.Tally{Records: 1, Packets: v.Packets + v.ReversePackets, Octets: v.Octets + v.ReverseOctets}
	w.count(both)
	if w.isTimed() && w.Every == 0 && !v.Start.IsZero() && (v.Start.Before(w.From) || !w.To.IsZero() && v.End.After(w.To)) {
		w.straddling++
	}
	if w.isOverview() {
		w.survey(v, both)
		return
	}
	w.own = w.appendKey(w.own[:0], r, viewOf)
	w.add(w.own, r, v, 1, 1)
	if v.Reply(&w.back) {
		w.key = w.appendKey(w.key[:0], r, w.backOf)
		flows := uint64(1)
		if string(w.key) == string(w.own) {
			flows = 0
		}
		w.add(w.key, r, &w.back, flows, 0)
	}
}

// intervalBytes start a key, with --every.
const intervalBytes = 5

// appendKey appends each Value after its length.
func (w *topWorker) appendKey(b []byte, r *ipfix.Record, viewOf view.Lazy) []byte {
	if w.Every > 0 {
		b = append(b, make([]byte, intervalBytes)...)
	}
	w.by.Load(r, viewOf)
	for column := range w.By {
		start := len(b) + 1
		b = w.by.AppendValue(append(b, 0), column)
		if n := len(b) - start; n < 0x80 {
			b[start-1] = byte(n)
		} else {
			b = slices.Replace(b, start-1, start, binary.AppendUvarint(nil, uint64(n))...)
		}
	}
	return b
}

// add counts one direction: as so many flows for its group, and for its interval.
func (w *topWorker) add(key []byte, r *ipfix.Record, v *view.Flow, flows, inAll uint64) {
	whole := flow.Tally{Records: flows, Packets: v.Packets, Octets: v.Octets}
	if w.Every == 0 {
		w.adders[groups].Add(key, whole)
		return
	}
	start, end := v.Start, v.End
	if start.IsZero() {
		start = time.Unix(int64(r.Header.ExportTime), 0)
	} else if v.Duration/w.Every >= group.MaxIntervals {
		w.overlong++
	}
	for at, part := range group.Spread(start, end, int64(w.Every/time.Second), whole) {
		if at < w.From.Unix() || !w.To.IsZero() && at >= w.To.Unix() {
			w.total = w.total.Minus(flow.Tally{Packets: part.Packets, Octets: part.Octets})
			continue
		}
		ipfix.AppendUnsigned(key[:0], uint64(at), intervalBytes)
		if w.By != nil {
			w.adders[groups].Add(key, part)
		}
		part.Records *= inAll
		w.adders[intervals].Add(key[:intervalBytes], part)
	}
	clear(key[:intervalBytes])
}

// survey counts a flow for the overview.
func (w *topWorker) survey(v *view.Flow, both flow.Tally) {
	w.timeline.add(v.Start, v.End, float64(both.Octets))
	forward, back := flow.Tally{Records: 1, Packets: v.Packets, Octets: v.Octets}, flow.Tally{Records: 1, Packets: v.ReversePackets, Octets: v.ReverseOctets}
	for end := range 2 {
		if w.key = field.AppendAddress(w.key[:0], v, view.HasSrc<<end); len(w.key) == 0 {
			continue
		}
		w.adders[sources+end].Add(w.key, forward)
		if both != forward {
			w.adders[destinations-end].Add(w.key, back)
		}
	}
	if v.HasAll(view.HasProtocol) {
		w.perProto[v.Protocol].Add(both)
	}
	if v.HasPorts() && v.HasAll(view.HasSrcPort|view.HasDstPort) {
		if w.perPort[v.Protocol] == nil {
			w.perPort[v.Protocol] = new([1 << 16]flow.Tally)
		}
		w.perPort[v.Protocol][likelyService(v)].Add(both)
	}
	if v.LabelCount > 0 {
		w.key = binary.BigEndian.AppendUint32(w.key[:0], v.Label(0))
		w.adders[labels].Add(w.key, both)
	}
}

// likelyService returns the lower port, unless that is one that an aggregated record has left out.
func likelyService(v *view.Flow) uint16 {
	if lower := min(v.SrcPort, v.DstPort); lower != 0 || !v.IsAggregated() {
		return lower
	}
	return max(v.SrcPort, v.DstPort)
}

func (w *topWorker) flush() {
	for protocol, tally := range w.perProto {
		if tally.Records > 0 {
			w.adders[protocols].Add([]byte{byte(protocol)}, tally)
		}
		for port := 0; w.perPort[protocol] != nil && port < 1<<16; port++ {
			if tally := w.perPort[protocol][port]; tally.Records > 0 {
				w.adders[ports].Add([]byte{byte(port >> 8), byte(port), byte(protocol)}, tally)
			}
		}
	}
	for i := range w.adders {
		w.adders[i].Flush()
	}
}

// IsEmpty reports whether no flow was counted.
func (t *Top) IsEmpty() bool {
	return !slices.ContainsFunc(t.workers, func(w *topWorker) bool { return w.total.Records > 0 })
}

// gather ends the workers' work.
func (t *Top) gather() *summary {
	all := &summary{leastRate: math.Inf(1)}
	var flushing sync.WaitGroup
	defer flushing.Wait()
	for _, w := range t.workers {
		flushing.Go(w.flush)
		all.count(w.total)
		all.straddling, all.overflows = all.straddling+w.straddling, all.overflows || w.overflows
		all.leastRate, all.mostRate = min(all.leastRate, w.leastRate), max(all.mostRate, w.mostRate)
		all.uncounted, all.overlong = all.uncounted+w.uncounted, all.overlong+w.overlong
		all.timeline.merge(&w.timeline)
	}
	return all
}
