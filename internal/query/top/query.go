// Package top computes the answers of `probe top`: sums of flows by any fields, rankings, and rates over time. It
// prints nothing; package report does that.
//
// Each direction of a biflow counts for its own sender, so that an answer does not depend on how the traffic was
// stored.
package top

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/coverage"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
	"flowprobe/internal/query/parallel"
	"flowprobe/internal/query/source"
)

// Config says what is added up.
type Config struct {
	By       []string       // the fields to group by
	Show     []string       // further columns, such as distinct:dst
	Sort     string         // one of group.MetricNames or of the further columns; empty for octets
	Rows     int            // of each ranking; 0 for all
	Every    units.Interval // zero for no intervals
	Zone     *time.Location // whose clock the intervals follow; nil for UTC
	From, To time.Time      // the time range; a zero time is no bound
	Scaled   bool           // the source multiplies the counts by the sampling rate

	// WantsOverview asks for several rankings and a Timeline. It counts only without By, Every and further columns.
	WantsOverview bool
	// WantsRates asks for Result.Rates. It counts only with Every.
	WantsRates bool

	Limit  int // the most groups that are kept exactly; 0 for group.MaxGroups
	Memory int // the bytes of groups beyond which they go to a temporary file; 0 for group.SpillBytes
}

// The indexes of Query.tables, with the key of each table. Those of the overview follow; see Ranking.
const (
	memberTable   = iota // see worker.addMember
	groupTable           // see worker.appendKey
	intervalTable        // an interval's start, in intervalBytes
	firstRanking
	tableCount = firstRanking + int(rankingCount)
)

// Query adds up flows. Call Prepare on the source, feed the flows through a NewWorker for each goroutine, and call
// Finish when all workers are idle. Call Close when the Result is no longer needed.
type Query struct {
	Config
	// Columns are the figures of a row besides its three counts: sent and received if By has a field such as host, and
	// then those of Show and Sort.
	Columns []Column
	// Metric is Sort, parsed.
	Metric group.Metric

	by         *field.List // each worker forks it
	hasEnds    bool        // By has a field such as host
	isOverview bool
	hasGroups  bool       // groupTable is used; otherwise the rows are the totals of the intervals
	isPlain    bool       // there are neither intervals nor further columns
	parts      view.Parts // that the workers read
	// showsAddresses says that the answer depends on the flows' addresses, other than by the filter.
	showsAddresses bool
	// countsWholeFlows says that there is a time range but no intervals.
	countsWholeFlows bool

	tables        [tableCount]group.Table
	scratch       group.Scratch
	runningTotals view.Totals
	coverage      *coverage.Tracker // nil without Every
	spareShares   atomic.Int64      // see worker.limitShares
	workers       []*worker
}

// NewQuery returns an empty Query. With Every, it widens From and To to whole intervals. An error names the flag
// whose value is wrong.
func NewQuery(cfg Config) (q *Query, err error) {
	q = &Query{Config: cfg}
	q.Zone = cmp.Or(cfg.Zone, time.UTC)
	if q.by, err = field.NewList(cfg.By, field.Style{}); err != nil {
		return nil, fmt.Errorf("--by: %w", err)
	}
	q.by.Adjusts = true
	q.hasEnds = q.by.HasEnds()
	if err := q.chooseColumns(); err != nil {
		return nil, err
	}
	q.isOverview = cfg.WantsOverview && cfg.By == nil && !q.HasIntervals() && q.Columns == nil
	if q.HasIntervals() {
		if !q.From.IsZero() {
			q.From = q.Every.Start(q.From, q.Zone)
		}
		if !q.To.IsZero() {
			q.To = q.Every.Next(q.Every.Start(q.To.Add(-1), q.Zone), q.Zone)
		}
		q.coverage = coverage.NewTracker(false)
		q.spareShares.Store(spareShares)
	}
	q.hasGroups = !q.HasIntervals() || q.By != nil || q.Columns != nil
	q.isPlain = !q.HasIntervals() && q.Columns == nil
	q.countsWholeFlows = q.HasRange() && !q.HasIntervals()
	q.chooseParts()
	q.setUpTables()
	return q, nil
}

// chooseColumns sets Columns and Metric.
func (q *Query) chooseColumns() error {
	if q.hasEnds {
		q.Columns = []Column{{Name: "sent", role: sent}, {Name: "received", role: received}}
	}
	if len(q.Show) > MaxShown {
		return fmt.Errorf("--show takes up to %d columns, and not %d", MaxShown, len(q.Show))
	}
	names := func() []string { return slices.Concat(group.MetricNames, q.ColumnNames()) }
	for _, name := range q.Show {
		c, err := parseColumn(name)
		if err != nil {
			return fmt.Errorf("--show: %w", err)
		} else if slices.Contains(names(), name) {
			return fmt.Errorf("--show names %s twice", name)
		}
		q.Columns = append(q.Columns, c)
	}
	sort := cmp.Or(q.Sort, "octets")
	switch {
	case slices.Contains(names(), sort):
	case sort == "sent" || sort == "received":
		return fmt.Errorf("--sort %s needs --by host", sort)
	case !namesFunction(sort):
		return fmt.Errorf("--sort must be one of flows, packets, octets, or a column such as distinct:dst, not %q%s",
			sort, suggest.Hint(sort, names()))
	default:
		c, err := parseColumn(sort)
		if err != nil {
			return fmt.Errorf("--sort: %w", err)
		}
		q.Columns = append(q.Columns, c)
	}
	q.Metric = group.Metric(slices.Index(names(), sort))
	return nil
}

// ColumnNames returns the name of each of Columns.
func (q *Query) ColumnNames() (names []string) {
	for _, c := range q.Columns {
		names = append(names, c.Name)
	}
	return names
}

func (q *Query) chooseParts() {
	q.parts = q.by.Parts | view.Counts
	for _, c := range q.Columns {
		if c.short != nil {
			q.parts |= c.short.Parts
		}
	}
	if q.isOverview {
		q.parts = view.All &^ view.Rest
	} else if q.HasIntervals() || q.HasRange() {
		q.parts |= view.Times
	}
	q.showsAddresses = q.parts&view.Addresses != 0
}

func (q *Query) setUpTables() {
	for i := range q.tables {
		t := &q.tables[i]
		t.Limit, t.Memory, t.Scratch = q.Limit, q.Memory, &q.scratch
	}
	for _, c := range q.Columns {
		q.tables[groupTable].Ops = append(q.tables[groupTable].Ops, c.op)
	}
	q.tables[groupTable].PartitionBytes = q.keyPrefix()
	q.tables[intervalTable].PartitionBytes = intervalBytes
	q.tables[memberTable].PartitionBytes = 1
}

// keyPrefix returns how many bytes of a key of groupTable come before its fields.
func (q *Query) keyPrefix() int {
	if q.HasIntervals() {
		return intervalBytes
	}
	return 0
}

// HasIntervals reports whether Every is set.
func (q *Query) HasIntervals() bool { return !q.Every.IsZero() }

// HasRange reports whether From or To is set.
func (q *Query) HasRange() bool { return !q.From.IsZero() || !q.To.IsZero() }

// IsOverview reports whether the Result has a Timeline and Rankings in place of Rows.
func (q *Query) IsOverview() bool { return q.isOverview }

// Prepare configures the source that will feed q: it selects q's time range, filters each direction of a biflow by
// itself, and turns running totals into increments.
func (q *Query) Prepare(s *source.Source) {
	s.From, s.To = q.From, q.To
	s.EachWay = true
	s.Totals = &q.runningTotals
	criteria := s.Criteria()
	q.parts |= criteria.Parts() & view.Times // so that false times are noted if only the filter uses times
	if q.HasIntervals() {
		q.coverage = coverage.NewTracker(q.WantsRates && !criteria.WantsAll())
		s.Coverage = q.coverage
	}
}

// Parts returns the parts of a flow's view that the workers read, so that the source can skip the others.
func (q *Query) Parts() view.Parts { return q.parts }

// NewWorker returns a worker through which one goroutine feeds q. Calls to NewWorker itself must not overlap.
func (q *Query) NewWorker() parallel.Worker {
	w := &worker{Query: q, by: q.by.Fork(), grid: newGrid(&q.Config), summary: summary{minSampling: math.Inf(1)}}
	w.viewOfDirection = func() *view.Flow { return w.direction }
	w.reader = newColumnReader(q.Columns, q.Scaled)
	w.cells = make([]group.Cell, len(q.Columns))
	for i := range w.adders {
		w.adders[i].Table = &q.tables[i]
	}
	q.workers = append(q.workers, w)
	return w
}

// IsEmpty reports whether no flow was counted.
func (q *Query) IsEmpty() bool {
	return !slices.ContainsFunc(q.workers, func(w *worker) bool { return w.total.Records > 0 })
}

// Close deletes the temporary file, if one was needed.
func (q *Query) Close() { q.scratch.Close() }
