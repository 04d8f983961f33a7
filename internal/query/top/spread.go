package top

// This file divides a flow among the intervals of --every.

import (
	"fmt"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/group"
)

// A flow has a share of each interval that it lasts through, so a small input could cause any amount of work. Each flow
// may have freeShares. Longer flows draw the rest from a budget, which starts at spareShares and grows with each flow.
const (
	freeShares         = 3600
	spareShares        = 2_000_000
	sharesEarnedByFlow = 16
)

// spread divides one direction of a flow among the intervals within the time range, in proportion to the time that it
// spends in each, and takes the rest back out of the total. The shares add up exactly. The direction counts as a flow
// in the interval where it starts, and as intervalFlows in that interval's total. An interval other than the last is
// skipped if its share is empty.
func (w *worker) spread(r *ipfix.Record, v *view.Flow, targets []target, intervalFlows uint64) {
	w.coverage.Include(r, v)
	life := lifetimeOf(v.Start, v.End)
	if v.Start.IsZero() {
		exported := time.Unix(int64(r.Header.ExportTime), 0)
		life = lifetimeOf(exported, exported)
	}
	if life.to-life.from > freeShares*micros && !w.limitShares(&life) {
		return
	}
	dueUntil := func(until int64) flow.Tally {
		return flow.Tally{Records: 1, Packets: life.share(v.Packets, until), Octets: life.share(v.Octets, until)}
	}
	var given flow.Tally // up to givenUntil
	givenUntil := life.from
	isGiven := false // all of the flow
	if rangeStart := w.grid.from * micros; rangeStart > life.from {
		given, givenUntil, isGiven = dueUntil(rangeStart), rangeStart, rangeStart >= life.to
	}
	outside := given
	for second := givenUntil / micros; !isGiven && second < w.grid.to; {
		start, end := w.grid.around(second)
		second, isGiven = end, end*micros >= life.to
		due := dueUntil(end * micros)
		hasSums := w.Columns != nil && w.shareCells(life, givenUntil, end*micros)
		if due == given && !hasSums && !isGiven {
			continue
		}
		part := due.Minus(given)
		given, givenUntil = due, end*micros
		if w.hasGroups {
			for i := range targets {
				putInterval(targets[i].key, start)
			}
			w.addToTargets(targets, part)
		}
		part.Records *= intervalFlows
		w.addToInterval(start, part)
	}
	w.total.Packets -= outside.Packets + v.Packets - given.Packets
	w.total.Octets -= outside.Octets + v.Octets - given.Octets
}

// intervalTotal is a part of an interval's total that intervalTable does not have yet.
type intervalTotal struct {
	flow.Tally
	start int64
	isSet bool
}

// addToInterval adds to the total of the interval with the given start. Flows that follow each other mostly fall in the
// same interval, so they are added up before the table is asked.
func (w *worker) addToInterval(start int64, part flow.Tally) {
	if w.latestInterval.start != start || !w.latestInterval.isSet {
		w.flushInterval()
		w.latestInterval = intervalTotal{start: start, isSet: true}
	}
	w.latestInterval.Add(part)
}

func (w *worker) flushInterval() {
	if w.latestInterval.isSet {
		w.key = append(w.key[:0], make([]byte, intervalBytes)...)
		putInterval(w.key, w.latestInterval.start)
		w.adders[intervalTable].Add(w.key, w.latestInterval.Tally)
	}
}

// shareCells sets w.cells for a part of a flow's lifetime. A sum gets its share, and any other column the whole value.
// It reports whether any sum's share is more than nothing.
func (w *worker) shareCells(life lifetime, from, until int64) (hasSums bool) {
	for i := range w.reader.readings {
		c := &w.reader.readings[i]
		part := c.sample.magnitude
		if c.op == group.Sum {
			part = life.share(part, until)
			if from > life.from {
				part -= life.share(c.sample.magnitude, from)
			}
			hasSums = hasSums || part > 0
		}
		w.cells[i] = c.sample.cell(part)
	}
	return hasSums
}

// limitShares shortens a lifetime to its last MaxIntervals within the time range, and draws on the budget of shares.
// If the budget is used up, it fails the Query and reports false.
func (w *worker) limitShares(life *lifetime) bool {
	first, last := max(life.from/micros, w.grid.from), min(life.to/micros, w.grid.to-1)
	shares := (last - first) / w.grid.length
	if shares >= MaxIntervals {
		w.flowsWith[tooManyIntervals]++
		lastStart, _ := w.grid.around(last)
		life.from, shares = max(life.from, (lastStart-(MaxIntervals-1)*w.grid.length)*micros), MaxIntervals
	}
	if shares > freeShares && w.spareShares.Add(freeShares-shares) < 0 {
		w.err = fmt.Errorf("too many flows last for more than %s intervals of %v: give a longer --every, "+
			"a shorter range with --from and --to, or a filter on the duration", units.Count(freeShares), w.Every)
	}
	return w.err == nil
}
