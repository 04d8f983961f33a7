package report

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
	"flowprobe/internal/query/parallel"
	"flowprobe/internal/query/source"
)

// TopConfig says what is added up, and how it is shown.
type TopConfig struct {
	By       []string       // the fields to group by; a table without By and Every is an overview of several rankings
	Sort     string         // one of group.MetricNames; empty for octets
	Every    time.Duration  // the length of an interval, in whole seconds; 0 for no intervals
	Format   string         // table, json or csv; empty for table
	Rows     int            // of each ranking; 0 for all
	Width    int            // of the terminal; 0 for no limit
	Zone     *time.Location // of the times in a table; nil for UTC
	Scaled   bool           // the source multiplies the counts by the sampling rate, which the headline then says
	From, To time.Time      // the time range; a zero time is no bound
	Limit    int            // the most groups that are kept exactly; 0 for group.MaxGroups
}

// The indexes of Top.tables, with the key of each table.
const (
	groupTable    = iota // see topWorker.appendKey
	intervalTable        // an interval's start, in intervalBytes

	// Only the overview fills the others.
	sourceTable      // an address, as a field.Value
	destinationTable // likewise; topWorker.addToOverview relies on it following sourceTable
	portTable        // a port in two bytes, and the protocol
	protocolTable    // the protocol
	labelTable       // the top MPLS label, in four bytes

	tableCount
)

// Top adds up flows and ranks the sums. Each direction of a biflow counts for its own sender.
//
// Call Prepare on the source, feed the flows through a NewWorker for each goroutine, and call Print when all workers
// are idle.
type Top struct {
	TopConfig
	metric        group.Metric // Sort, parsed
	by            *field.List  // each worker forks it
	tables        [tableCount]group.Table
	runningTotals view.Totals
	workers       []*topWorker
}

// NewTop returns an empty Top. With Every, it widens From and To to whole intervals. It fails if the name of a field
// in By is malformed.
func NewTop(cfg TopConfig) (t *Top, err error) {
	t = &Top{TopConfig: cfg, metric: group.Metric(slices.Index(group.MetricNames, cmp.Or(cfg.Sort, "octets")))}
	t.Zone = cmp.Or(cfg.Zone, time.UTC)
	t.Format = cmp.Or(cfg.Format, "table")
	for i := range t.tables {
		t.tables[i].Limit = cfg.Limit
	}
	if step := int64(t.Every / time.Second); step > 0 {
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

// Prepare configures the source that will feed t: it selects t's time range, filters each direction of a biflow by
// itself, and turns running totals into increments.
func (t *Top) Prepare(s *source.Source) {
	s.From, s.To = t.From, t.To
	s.EachWay = true
	s.Totals = &t.runningTotals
}

func (t *Top) hasTimeRange() bool { return !t.From.IsZero() || !t.To.IsZero() }

func (t *Top) isOverview() bool { return t.By == nil && t.Every == 0 && t.Format == "table" }

// Parts returns the parts of a flow's view that the workers read, so that the source can skip the others.
func (t *Top) Parts() view.Parts {
	if t.isOverview() {
		return view.All &^ view.Rest
	} else if t.Every > 0 || t.hasTimeRange() {
		return t.by.Parts | view.Counts | view.Times
	}
	return t.by.Parts | view.Counts
}

// summary holds what the headline, the caveats and the overview's chart say about all flows.
type summary struct {
	total                    flow.Tally
	minSampling, maxSampling float64 // the range of the sampling rates
	uncounted                uint64  // flows without a packet count
	overlong                 uint64  // flows that span more than group.MaxIntervals intervals
	straddling               uint64  // flows that are counted in full, though they reach beyond From or To
	overflows                bool    // total has wrapped around
	timeline                 timeline
}

// count adds to the total, and notes any overflow.
func (s *summary) count(tally flow.Tally) {
	s.total.Add(tally)
	s.overflows = s.overflows || s.total.Octets < tally.Octets || s.total.Packets < tally.Packets
}

// merge adds a worker's summary to s.
func (s *summary) merge(other *summary) {
	s.count(other.total)
	s.minSampling = min(s.minSampling, other.minSampling)
	s.maxSampling = max(s.maxSampling, other.maxSampling)
	s.uncounted += other.uncounted
	s.overlong += other.overlong
	s.straddling += other.straddling
	s.overflows = s.overflows || other.overflows
	s.timeline.merge(&other.timeline)
}

// NewWorker returns a worker through which one goroutine feeds t. Calls to NewWorker itself must not overlap.
func (t *Top) NewWorker() parallel.Worker {
	w := &topWorker{Top: t, by: t.by.Fork(), summary: summary{minSampling: math.Inf(1)}}
	w.viewOfReply = func() *view.Flow { return &w.reply }
	for i := range w.adders {
		w.adders[i].Table = &t.tables[i]
	}
	t.workers = append(t.workers, w)
	return w
}

// IsEmpty reports whether no flow was counted.
func (t *Top) IsEmpty() bool {
	return !slices.ContainsFunc(t.workers, func(w *topWorker) bool { return w.total.Records > 0 })
}

// finish flushes the workers into the tables, in parallel, and returns their merged summaries.
func (t *Top) finish() *summary {
	all := &summary{minSampling: math.Inf(1)}
	var flushing sync.WaitGroup
	defer flushing.Wait()
	for _, w := range t.workers {
		flushing.Go(w.flush)
		all.merge(&w.summary)
	}
	return all
}
