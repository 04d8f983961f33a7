package top

// This file has what is worked out of the totals of the intervals: the silent rows, and the rates.

import (
	"math"
	"time"

	"flowprobe/internal/query/group"
)

// Silent intervals get rows, unless more than longestSilence follow each other. If even the rest are more than
// silentRows, and silentRowsPerBusy for each interval with traffic, none gets a row.
const (
	longestSilence    = 100_000
	silentRows        = 1_000_000
	silentRowsPerBusy = 100
)

// silence says which silent intervals get rows.
type silence struct {
	until    int64  // the second at which the silence after the last traffic ends
	longest  uint64 // the longest run of silent intervals that gets rows
	unlisted uint64 // the silent intervals that get none
}

// eachRun yields, in order, each run of silent intervals with the total of the interval that follows it. A run is its
// start and its number of intervals, which may be 0. The runs reach back to From, and on to until; the last has no
// total.
func (r *Result) eachRun(until int64, yield func(start int64, silent uint64, busy group.Group) bool) {
	next, hasNext := r.grid.from, !r.From.IsZero()
	for g := range r.intervals.All {
		start := intervalIn(g.Key())
		if !hasNext {
			next, hasNext = start, true
		}
		if !yield(next, r.grid.count(next, start), g) {
			return
		}
		next = r.grid.endOf(start)
	}
	if hasNext {
		yield(next, r.grid.count(next, until), nil)
	}
}

func (r *Result) measureSilence() silence {
	s := silence{until: min(r.To.Unix(), time.Now().Unix()), longest: longestSilence}
	if r.By != nil {
		return s
	}
	listed, allowed := uint64(0), uint64(silentRows)
	r.eachRun(s.until, func(_ int64, silent uint64, _ group.Group) bool {
		if allowed += silentRowsPerBusy; silent > longestSilence {
			s.unlisted += silent
		} else {
			listed += silent
		}
		return true
	})
	if listed > allowed {
		s.longest, s.unlisted = 0, s.unlisted+listed
	}
	return s
}

// rowsWithSilence yields the total of each interval in order of time, with the silent intervals that get rows.
func (r *Result) rowsWithSilence(yield func(*Row) bool) {
	var row Row
	r.eachRun(r.silence.until, func(start int64, silent uint64, busy group.Group) bool {
		for ; silent > 0 && silent <= r.silence.longest; silent-- {
			if r.setRow(&row, start, nil); !yield(&row) {
				return false
			}
			start = row.End.Unix()
		}
		if busy == nil {
			return false
		}
		r.setRow(&row, intervalIn(busy.Key()), busy)
		return yield(&row)
	})
}

// Rates describes the total rate of the intervals, in bits per second. It is of all intervals of the time range, with
// the silent ones. Where the range has no bound, it reaches as far as the input does, whatever the filter leaves out.
type Rates struct {
	Start, End time.Time
	Intervals  uint64
	// Percentile95 is by the nearest-rank method. Mean weighs each interval by its length.
	Percentile95, Mean, Peak float64

	result *Result
}

// busyRates yields the start and the rate of each interval that has traffic.
func (r *Result) busyRates(yield func(int64, float64) bool) {
	for g := range r.intervals.All {
		start := intervalIn(g.Key())
		if !yield(start, rate(g.Tally().Octets, r.grid.endOf(start)-start)) {
			return
		}
	}
}

func (r *Result) measureRates() *Rates {
	rates := &Rates{result: r}
	start, end := int64(math.MaxInt64), int64(math.MinInt64)
	if !r.covered.Start.IsZero() {
		start, _ = r.grid.around(min(r.covered.Start.Unix(), lastSecond))
		end = r.grid.endOf(min(r.covered.End.Unix()-1, lastSecond))
	}
	if !r.From.IsZero() {
		start = r.grid.from
	}
	if !r.To.IsZero() {
		end = min(r.grid.to, max(end, r.grid.endOf(r.silence.until-1)))
	}
	if start >= end {
		return nil
	}
	var busy uint64
	for _, rate := range r.busyRates {
		rates.Peak = max(rates.Peak, rate)
		busy++
	}
	rates.Start, rates.End = time.Unix(start, 0).UTC(), time.Unix(end, 0).UTC()
	rates.Intervals = r.grid.count(start, end)
	rates.Mean = rate(r.Total.Octets, end-start)
	if rank, silent := (95*rates.Intervals+99)/100, rates.Intervals-busy; rank > silent {
		rates.Percentile95 = r.nthBusyRate(rank - silent)
	}
	return rates
}

// nthBusyRate returns the nth lowest of busyRates, counting from 1. To need no memory for each rate, it finds the
// result's bits in four passes. The bits of floats that are not negative sort as the floats do.
func (r *Result) nthBusyRate(n uint64) float64 {
	const digitBits = 16
	var found uint64 // the digits so far
	counts := make([]uint64, 1<<digitBits)
	for shift := 64 - digitBits; shift >= 0; shift -= digitBits {
		clear(counts)
		for _, rate := range r.busyRates {
			if digits := math.Float64bits(rate) >> shift; digits>>digitBits == found {
				counts[uint16(digits)]++
			}
		}
		digit := 0
		for ; digit < len(counts)-1 && n > counts[digit]; digit++ {
			n -= counts[digit]
		}
		found = found<<digitBits | uint64(digit)
	}
	return math.Float64frombits(found)
}

// Peaks divides the intervals among the columns of a chart, and returns the highest rate in each.
func (r *Rates) Peaks(columns int) []float64 {
	peaks := make([]float64, columns)
	firstOf := func(column uint64) uint64 { return column * r.Intervals / uint64(columns) }
	index, indexStart := uint64(0), r.Start.Unix()
	for start, rate := range r.result.busyRates {
		index, indexStart = index+r.result.grid.count(indexStart, start), start
		for c := index * uint64(columns) / r.Intervals; c < uint64(columns) && firstOf(c) <= index; c++ {
			if index == firstOf(c) || index < firstOf(c+1) {
				peaks[c] = max(peaks[c], rate)
			}
		}
	}
	return peaks
}
