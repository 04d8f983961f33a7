package top

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// worker counts one goroutine's share of the flows. Its counts are all in the Query's tables only after flush.
type worker struct {
	*Query
	summary
	overviewCounts
	by     *field.List
	reader columnReader
	grid   *grid
	adders [tableCount]group.Adder
	err    error // why the Query can give no answer

	// These describe the current flow.
	direction       *view.Flow // the one that is being counted
	viewOfDirection view.Lazy  // returns direction
	reply           view.Flow
	// targets has the rows that the flow has reached: one for each direction, or two with a field such as host.
	targets     [2 * flow.Sides]target
	targetCount int

	latestInterval intervalTotal
	creditedFlows  uint64 // the flows that Commit has added to spareShares

	key   []byte       // scratch space
	cells []group.Cell // likewise
}

// target is a row that one direction of a flow counts for.
type target struct {
	key                  []byte // for groupTable
	flows                uint64 // 1, or 0 if the flow's other direction has already counted in the row
	isSender, isReceiver bool   // which ends of the direction fall in the row
}

// Commit has nothing to publish, since sums don't depend on the order of the records. It ends the reading if the
// Query has failed.
func (w *worker) Commit() error {
	if w.HasIntervals() {
		w.spareShares.Add(int64(w.total.Records-w.creditedFlows) * sharesEarnedByFlow)
		w.creditedFlows = w.total.Records
	}
	return cmp.Or(w.err, w.scratch.Err())
}

// Take counts a flow record, and ignores an options record.
func (w *worker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() || w.err != nil {
		return
	}
	v := viewOf()
	both := flow.Tally{Records: 1, Packets: v.Packets + v.ReversePackets, Octets: v.Octets + v.ReverseOctets}
	w.count(both)
	if rate := v.Sampling; rate < w.minSampling || rate > w.maxSampling {
		w.minSampling, w.maxSampling = min(w.minSampling, rate), max(w.maxSampling, rate)
	}
	if v.Has&(view.HasPackets|view.HasFalseTime|view.HasUnknownRate) != view.HasPackets || w.countsWholeFlows {
		w.notePeculiarities(v)
	}
	if w.showsAddresses && v.IsAggregated() {
		w.flowsWith[leftOutAddress]++
	}
	hasReply := v.ReversePackets|v.ReverseOctets != 0
	switch {
	case w.isOverview:
		w.addToOverview(v, both)
	case w.isPlain && !hasReply && !v.IsReply: // the common case: the flow goes whole into one row
		w.by.Load(r, viewOf)
		w.key = w.appendKey(w.key[:0], flow.Source)
		w.adders[groupTable].Add(w.key, both)
	default:
		w.targetCount = 0
		if !v.IsOnlyReply() {
			w.addDirection(r, v, true)
		}
		if hasReply && v.Reply(&w.reply) {
			w.flowsWith[falseTime] += oneIf(w.reply.HasAll(view.HasFalseTime) && !v.HasAll(view.HasFalseTime))
			w.addDirection(r, &w.reply, v.IsOnlyReply())
		}
	}
}

// notePeculiarities counts what the reader has to be told about a flow's counts and times.
func (w *worker) notePeculiarities(v *view.Flow) {
	w.flowsWith[noPacketCount] += oneIf(!v.HasAll(view.HasPackets))
	w.flowsWith[falseTime] += oneIf(v.HasAll(view.HasFalseTime))
	w.flowsWith[unknownRate] += oneIf(v.HasAll(view.HasUnknownRate) && v.Sampling == 0)
	if w.countsWholeFlows && !v.Start.IsZero() && (v.Start.Before(w.From) || !w.To.IsZero() && v.End.After(w.To)) {
		w.flowsWith[timeBeyondRange]++
	}
}

func oneIf(condition bool) uint64 {
	if condition {
		return 1
	}
	return 0
}

// addDirection counts one direction of a flow in its rows. isFirst says that the other has not been counted.
func (w *worker) addDirection(r *ipfix.Record, v *view.Flow, isFirst bool) {
	w.direction = v
	var targets []target
	if w.hasGroups {
		targets = w.findTargets(r)
	}
	if w.Columns != nil {
		if err := w.reader.read(r, w.viewOfDirection); err != nil {
			w.err = ColumnError{err}
			return
		}
	}
	if w.HasIntervals() {
		w.spread(r, v, targets, oneIf(isFirst))
		return
	}
	for i := range w.reader.readings {
		s := w.reader.readings[i].sample
		w.cells[i] = s.cell(s.magnitude)
	}
	w.addToTargets(targets, flow.Tally{Records: 1, Packets: v.Packets, Octets: v.Octets})
}

// findTargets adds the rows of the current direction to the flow's targets, and returns them.
func (w *worker) findTargets(r *ipfix.Record) []target {
	w.by.Load(r, w.viewOfDirection)
	if w.direction.IsReply {
		w.by.TurnToReply()
	}
	earlier := w.targetCount
	source := &w.targets[earlier]
	source.key = w.appendKey(source.key[:0], flow.Source)
	source.flows, source.isSender, source.isReceiver = 1, true, true
	w.targetCount++
	if w.hasEnds {
		destination := &w.targets[earlier+1]
		destination.key = w.appendKey(destination.key[:0], flow.Destination)
		if string(destination.key) != string(source.key) {
			destination.flows, destination.isSender, destination.isReceiver = 1, false, true
			source.isReceiver = false
			w.targetCount++
		}
	}
	targets := w.targets[earlier:w.targetCount]
	for before := range earlier {
		fields := w.targets[before].key[w.keyPrefix():]
		for i := range targets {
			if string(targets[i].key[w.keyPrefix():]) == string(fields) {
				targets[i].flows = 0
			}
		}
	}
	return targets
}

// appendKey appends the current direction's key for groupTable, with fields such as host taken at the given end. With
// Every, it starts with intervalBytes zeros, which spread fills in. Then follows the field.Value of each field of By,
// after its length as a uvarint. Row.Values takes it apart.
func (w *worker) appendKey(b []byte, end flow.Side) []byte {
	if w.HasIntervals() {
		b = append(b, make([]byte, intervalBytes)...)
	}
	for column := range w.By {
		start := len(b) + 1 // most lengths fit the one byte
		if w.hasEnds {
			b = w.by.AppendValueAt(append(b, 0), column, end)
		} else {
			b = w.by.AppendValue(append(b, 0), column)
		}
		if n := len(b) - start; n < 0x80 {
			b[start-1] = byte(n)
		} else {
			b = slices.Replace(b, start-1, start, binary.AppendUvarint(nil, uint64(n))...)
		}
	}
	return b
}

// addToTargets adds a tally, w.cells and the values for distinct to each target. The tally has 1 record or none.
func (w *worker) addToTargets(targets []target, tally flow.Tally) {
	records := tally.Records
	for i := range targets {
		t := &targets[i]
		if w.hasEnds { // the first two columns are sent and received
			octets := sample{isSet: true}
			w.cells[0] = octets.cell(tally.Octets * oneIf(t.isSender))
			w.cells[1] = octets.cell(tally.Octets * oneIf(t.isReceiver))
		}
		tally.Records = records * t.flows
		w.adders[groupTable].Add(t.key, tally, w.cells...)
		for column := range w.reader.readings {
			for _, member := range &w.reader.readings[column].members {
				if len(member) > 0 {
					w.addMember(column, t.key, member)
				}
			}
		}
	}
}

var memberSeed = maphash.MakeSeed()

// addMember notes that a row has a value for a column of distinct. The key for memberTable is a byte of hash, which
// makes partitions of equal size; the column; the row's key, after its length as a uvarint; and the value.
func (w *worker) addMember(column int, rowKey []byte, value field.Value) {
	w.key = binary.AppendUvarint(append(w.key[:0], 0, byte(column)), uint64(len(rowKey)))
	w.key = append(append(w.key, rowKey...), value...)
	w.key[0] = byte(maphash.Bytes(memberSeed, w.key))
	w.adders[memberTable].Add(w.key, flow.Tally{Records: 1})
}

// parseMember returns the column and the row's key that addMember has put in a key.
func parseMember(key []byte) (column int, rowKey []byte) {
	length, size := binary.Uvarint(key[2:])
	return int(key[1]), key[2+size:][:length]
}

// flush moves everything that the worker has counted into the Query's tables. It must be called only once.
func (w *worker) flush() {
	w.flushOverview()
	w.flushInterval()
	for i := range w.adders {
		w.adders[i].Flush()
	}
}
