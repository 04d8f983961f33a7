package top

// This file counts flows for the overview's rankings.

import (
	"encoding/binary"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
)

// Ranking is one of the overview's rankings.
type Ranking int

// The rankings, each with the Key of its rows.
const (
	Sources      Ranking = iota // an address, as a field.Value
	Destinations                // likewise
	ServerPorts                 // a port in two bytes, and the protocol
	Protocols                   // the protocol
	TopLabels                   // an MPLS label, in four bytes
	rankingCount
)

func (r Ranking) table() int { return firstRanking + int(r) }

// overviewCounts has the protocols and the ports, which are few enough to be counted in arrays, without hashing.
type overviewCounts struct {
	perProtocol [256]flow.Tally
	perPort     [256]*[1 << 16]flow.Tally // by protocol; allocated on first use, for the three protocols with ports
}

// addToOverview counts a flow for each of the rankings. both is the sum of its two directions.
func (w *worker) addToOverview(v *view.Flow, both flow.Tally) {
	w.timeline.add(v.Start, v.End, float64(both.Octets))
	forward := flow.Tally{Records: 1, Packets: v.Packets, Octets: v.Octets}
	reverse := flow.Tally{Records: 1, Packets: v.ReversePackets, Octets: v.ReverseOctets}
	for side := range 2 { // src and then dst; in the reverse direction they swap tables
		w.key = field.AppendAddress(w.key[:0], v, view.HasSrc<<side)
		if len(w.key) == 0 {
			continue
		}
		if !v.IsOnlyReply() {
			w.adders[Sources.table()+side].Add(w.key, forward)
		}
		if both != forward {
			w.adders[Destinations.table()-side].Add(w.key, reverse)
		}
	}
	if v.HasAll(view.HasProtocol) {
		w.perProtocol[v.Protocol].Add(both)
	}
	if v.HasPorts() && v.HasAll(view.HasSrcPort|view.HasDstPort) {
		if w.perPort[v.Protocol] == nil {
			w.perPort[v.Protocol] = new([1 << 16]flow.Tally)
		}
		w.perPort[v.Protocol][field.ServerPort(v.SrcPort, v.DstPort)].Add(both)
	}
	if v.LabelCount > 0 {
		w.key = binary.BigEndian.AppendUint32(w.key[:0], v.Label(0))
		w.adders[TopLabels.table()].Add(w.key, both)
	}
}

// flushOverview moves the overviewCounts into their tables.
func (w *worker) flushOverview() {
	for protocol, tally := range w.perProtocol {
		if tally.Records > 0 {
			w.adders[Protocols.table()].Add([]byte{byte(protocol)}, tally)
		}
		for port := 0; w.perPort[protocol] != nil && port < 1<<16; port++ {
			if tally := w.perPort[protocol][port]; tally.Records > 0 {
				w.adders[ServerPorts.table()].Add([]byte{byte(port >> 8), byte(port), byte(protocol)}, tally)
			}
		}
	}
}
