package report

import (
	"encoding/binary"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// topWorker counts one goroutine's share of the flows. Its counts are all in Top's tables only after flush.
type topWorker struct {
	*Top
	summary
	by     *field.List
	adders [tableCount]group.Adder

	// Protocols and ports are few enough to be counted in arrays, without hashing.
	perProtocol [256]flow.Tally
	perPort     [256]*[1 << 16]flow.Tally // by protocol; allocated on first use, for the three protocols with ports

	reply           view.Flow // the reverse direction of the current biflow
	viewOfReply     view.Lazy // returns &reply
	key, forwardKey []byte    // scratch space
}

// Commit has nothing to do, since sums don't depend on the order of the records.
func (*topWorker) Commit() error { return nil }

// Take counts a flow record, and ignores an options record.
func (w *topWorker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() {
		return
	}
	v := viewOf()
	if rate := v.Sampling; rate < w.minSampling || rate > w.maxSampling {
		w.minSampling, w.maxSampling = min(w.minSampling, rate), max(w.maxSampling, rate)
	}
	if !v.HasAll(view.HasPackets) {
		w.uncounted++
	}
	both := flow.Tally{Records: 1, Packets: v.Packets + v.ReversePackets, Octets: v.Octets + v.ReverseOctets}
	w.count(both)
	if w.hasTimeRange() && w.Every == 0 && w.straddles(v) {
		w.straddling++
	}
	if w.isOverview() {
		w.addToOverview(v, both)
		return
	}
	w.forwardKey = w.appendKey(w.forwardKey[:0], r, viewOf)
	w.addDirection(w.forwardKey, r, v, 1, 1)
	if v.Reply(&w.reply) {
		w.key = w.appendKey(w.key[:0], r, w.viewOfReply)
		// A biflow counts as one flow in each group that it touches, and as one in its interval.
		groupFlows := uint64(1)
		if string(w.key) == string(w.forwardKey) {
			groupFlows = 0
		}
		w.addDirection(w.key, r, &w.reply, groupFlows, 0)
	}
}

// straddles reports whether a flow reaches beyond From or To.
func (w *topWorker) straddles(v *view.Flow) bool {
	return !v.Start.IsZero() && (v.Start.Before(w.From) || !w.To.IsZero() && v.End.After(w.To))
}

// intervalBytes is the size of an interval's start in a key: seconds since 1970, big-endian so that keys sort by time.
const intervalBytes = 5

// appendKey appends a flow's key for groupTable. With Every, it starts with intervalBytes zeros, which addDirection
// fills in. Then follows the field.Value of each field of By, after its length as a uvarint. keyValues takes it
// apart.
func (w *topWorker) appendKey(b []byte, r *ipfix.Record, viewOf view.Lazy) []byte {
	if w.Every > 0 {
		b = append(b, make([]byte, intervalBytes)...)
	}
	w.by.Load(r, viewOf)
	for column := range w.By {
		start := len(b) + 1
		b = w.by.AppendValue(append(b, 0), column) // most lengths fit the one byte
		if n := len(b) - start; n < 0x80 {
			b[start-1] = byte(n)
		} else {
			b = slices.Replace(b, start-1, start, binary.AppendUvarint(nil, uint64(n))...)
		}
	}
	return b
}

// addDirection counts one direction of a flow under key. It counts as groupFlows flows for its group and as
// intervalFlows for its first interval; each is 0 or 1. With Every, the packets and octets are spread over the
// intervals, and the parts outside the time range are taken back out of the total.
func (w *topWorker) addDirection(key []byte, r *ipfix.Record, v *view.Flow, groupFlows, intervalFlows uint64) {
	whole := flow.Tally{Records: groupFlows, Packets: v.Packets, Octets: v.Octets}
	if w.Every == 0 {
		w.adders[groupTable].Add(key, whole)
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
		ipfix.AppendUnsigned(key[:0], uint64(at), intervalBytes) // overwrites the start of key
		if w.By != nil {
			w.adders[groupTable].Add(key, part)
		}
		part.Records *= intervalFlows
		w.adders[intervalTable].Add(key[:intervalBytes], part)
	}
	clear(key[:intervalBytes]) // Take compares the keys of the two directions
}

// addToOverview counts a flow for each of the overview's rankings. both is the sum of its two directions.
func (w *topWorker) addToOverview(v *view.Flow, both flow.Tally) {
	w.timeline.add(v.Start, v.End, float64(both.Octets))
	forward := flow.Tally{Records: 1, Packets: v.Packets, Octets: v.Octets}
	reverse := flow.Tally{Records: 1, Packets: v.ReversePackets, Octets: v.ReverseOctets}
	for side := range 2 { // src and then dst; in the reverse direction they swap tables
		w.key = field.AppendAddress(w.key[:0], v, view.HasSrc<<side)
		if len(w.key) == 0 {
			continue
		}
		w.adders[sourceTable+side].Add(w.key, forward)
		if both != forward {
			w.adders[destinationTable-side].Add(w.key, reverse)
		}
	}
	if v.HasAll(view.HasProtocol) {
		w.perProtocol[v.Protocol].Add(both)
	}
	if v.HasPorts() && v.HasAll(view.HasSrcPort|view.HasDstPort) {
		if w.perPort[v.Protocol] == nil {
			w.perPort[v.Protocol] = new([1 << 16]flow.Tally)
		}
		w.perPort[v.Protocol][servicePort(v)].Add(both)
	}
	if v.LabelCount > 0 {
		w.key = binary.BigEndian.AppendUint32(w.key[:0], v.Label(0))
		w.adders[labelTable].Add(w.key, both)
	}
}

// servicePort guesses which of a flow's ports is the service's: the lower one, unless that is the 0 that an
// aggregated record has in place of a port.
func servicePort(v *view.Flow) uint16 {
	if lower := min(v.SrcPort, v.DstPort); lower != 0 || !v.IsAggregated() {
		return lower
	}
	return max(v.SrcPort, v.DstPort)
}

// flush moves everything that the worker has counted into Top's tables. It must be called only once.
func (w *topWorker) flush() {
	for protocol, tally := range w.perProtocol {
		if tally.Records > 0 {
			w.adders[protocolTable].Add([]byte{byte(protocol)}, tally)
		}
		for port := 0; w.perPort[protocol] != nil && port < 1<<16; port++ {
			if tally := w.perPort[protocol][port]; tally.Records > 0 {
				w.adders[portTable].Add([]byte{byte(port >> 8), byte(port), byte(protocol)}, tally)
			}
		}
	}
	for i := range w.adders {
		w.adders[i].Flush()
	}
}
