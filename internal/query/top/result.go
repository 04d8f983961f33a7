package top

import (
	"encoding/binary"
	"iter"
	"math"
	"sync"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/query/coverage"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// ColumnError says that a column cannot be made of the values that the input has for its field.
type ColumnError struct{ error }

// Result is the answer to a Query. It is valid until the Query is closed. One goroutine owns it.
type Result struct {
	*Query
	// Total is of all flows, each counted once. With Every, it has only their packets and octets within the time range.
	Total flow.Tally
	// MinSampling and MaxSampling are the range of the sampling rates. 0 stands for no known rate.
	MinSampling, MaxSampling float64
	// Timeline has the traffic of an overview.
	Timeline *Timeline
	// Rates is nil unless it was asked for and there are any intervals.
	Rates *Rates

	summary summary
	grid    *grid
	// With Every, intervals has the total of each interval with traffic. With By too, ranked has their rows.
	ranked, intervals *group.List
	silence           silence
	covered           coverage.Span
	holes             []coverage.Span
}

// Finish works out the Result. Call it once, when the workers are idle.
func (q *Query) Finish() (*Result, error) {
	r := &Result{Query: q, grid: newGrid(&q.Config), summary: summary{minSampling: math.Inf(1)}}
	for _, w := range q.workers {
		if w.err != nil {
			return nil, w.err
		}
		r.summary.merge(&w.summary)
	}
	if err := q.findTimeColumns(); err != nil {
		return nil, ColumnError{err}
	}
	var flushing sync.WaitGroup
	for _, w := range q.workers {
		flushing.Go(w.flush)
	}
	flushing.Wait()
	r.Total, r.Timeline = r.summary.total, &r.summary.timeline
	r.MinSampling, r.MaxSampling = r.summary.minSampling, r.summary.maxSampling
	q.countMembers()
	if q.HasIntervals() {
		r.rankIntervals()
		r.silence = r.measureSilence()
		r.covered, r.holes = q.coverage.Result()
		if q.WantsRates {
			r.Rates = r.measureRates()
		}
	}
	return r, r.Err()
}

// Err returns any failure of the temporary file. Check it after reading the rows, since they may come from that file.
func (r *Result) Err() error { return r.scratch.Err() }

// findTimeColumns sets Column.IsTime by the values that the workers have read.
func (q *Query) findTimeColumns() error {
	for i := range q.Columns {
		c, isNumber := &q.Columns[i], false
		for _, w := range q.workers {
			if read := &w.reader.readings[i]; read.sawValue && c.role == combined {
				c.IsTime, isNumber = c.IsTime || isTime(read.kind), isNumber || !isTime(read.kind)
			}
		}
		if c.IsTime && isNumber {
			return c.mixedKinds()
		}
	}
	return nil
}

// countMembers adds 1 to a row's column of distinct for each value that memberTable has for it.
func (q *Query) countMembers() {
	adder := &group.Adder{Table: &q.tables[groupTable]}
	cells := make([]group.Cell, len(q.Columns))
	for partition := range q.tables[memberTable].Partitions {
		for member := range partition.All {
			column, rowKey := parseMember(member.Key())
			cells[column] = group.Cell{Number: group.Whole(1), Count: 1}
			adder.Add(rowKey, flow.Tally{}, cells...)
			cells[column] = group.Cell{}
		}
	}
	adder.Flush()
}

// rankIntervals fills ranked and intervals.
func (r *Result) rankIntervals() {
	rank := func(table int, by group.Metric) *group.List {
		list := &group.List{Scratch: &r.scratch}
		for partition := range r.tables[table].Partitions {
			for g := range partition.Top(r.Config.Rows, by) {
				list.Append(g)
			}
		}
		return list
	}
	switch {
	case r.By != nil:
		r.ranked, r.intervals = rank(groupTable, r.Metric), rank(intervalTable, group.Octets)
	case r.hasGroups: // each interval has one group, which is its total with the further columns
		r.intervals = rank(groupTable, r.Metric)
	default:
		r.intervals = rank(intervalTable, group.Octets)
	}
}

// Row is a row of a Result. It is valid until the next one is yielded.
type Row struct {
	flow.Tally
	// Start and End are the row's interval, if there are intervals.
	Start, End time.Time
	// Key has the values of the fields of By, which Values takes apart. For an overview, see Ranking.
	Key []byte

	group group.Group // nil for a row without flows
}

// Values yields the index and the value of each field of By.
func (r *Row) Values(yield func(int, field.Value) bool) {
	for column, key := 0, r.Key; len(key) > 0; column++ {
		n, size := binary.Uvarint(key)
		if !yield(column, key[size:size+int(n)]) {
			return
		}
		key = key[size+int(n):]
	}
}

// Rate returns the mean rate in the row's interval, in bits per second.
func (r *Row) Rate() float64 { return rate(r.Octets, r.End.Unix()-r.Start.Unix()) }

func rate(octets uint64, seconds int64) float64 { return 8 * float64(octets) / float64(seconds) }

// Figure returns a row's figure for Columns[i]. It reports false if none of the row's flows has the column's field,
// except that a count of distinct values is then 0.
func (r *Result) Figure(row *Row, i int) (group.Number, bool) {
	var cell group.Cell
	if row.group != nil {
		cell = row.group.Cell(i)
	}
	n, ok := r.Columns[i].op.Result(cell)
	return n, ok || r.Columns[i].role != combined
}

// Rows yields the rows: the greatest groups of By, or else one for all flows. With Every, it does so for each interval
// in order of time.
func (r *Result) Rows(yield func(*Row) bool) {
	switch {
	case r.HasIntervals() && r.By == nil:
		r.rowsWithSilence(yield)
	case r.HasIntervals():
		var row Row
		for g := range r.ranked.All {
			if r.setRow(&row, intervalIn(g.Key()), g); !yield(&row) {
				return
			}
		}
	case r.By == nil && r.Total.Records == 0:
		yield(&Row{})
	default:
		rowsOf(r.tables[groupTable].Top(r.Config.Rows, r.Metric))(yield)
	}
}

// Ranked yields the rows of one of an overview's rankings, by one of the three counts.
func (r *Result) Ranked(ranking Ranking, by group.Metric) iter.Seq[*Row] {
	return rowsOf(r.tables[ranking.table()].Top(r.Config.Rows, by))
}

func rowsOf(groups iter.Seq[group.Group]) iter.Seq[*Row] {
	return func(yield func(*Row) bool) {
		var row Row
		for g := range groups {
			if row = (Row{Tally: g.Tally(), Key: g.Key(), group: g}); !yield(&row) {
				return
			}
		}
	}
}

// setRow makes row that of a group in the interval with the given start, or a silent one if g is nil.
func (r *Result) setRow(row *Row, start int64, g group.Group) {
	*row = Row{Start: time.Unix(start, 0).UTC(), End: time.Unix(r.grid.endOf(start), 0).UTC(), group: g}
	if g != nil {
		row.Tally, row.Key = g.Tally(), g.Key()[intervalBytes:]
	}
}

// Range returns the time that the Result is of. Where the Query has no bound, it is that of the intervals or of the
// Timeline, and otherwise zero.
func (r *Result) Range() (from, to time.Time) {
	switch {
	case r.Rates != nil:
		from, to = r.Rates.Start, r.Rates.End
	case r.isOverview:
		from, to = r.Timeline.Span()
	}
	if !r.From.IsZero() {
		from = r.From
	}
	if !r.To.IsZero() {
		to = r.To
	}
	return from, to
}
