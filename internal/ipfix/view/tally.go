package view

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Tallier counts the records, packets and octets in decoded records, for the accounts of outputs. Unlike a Viewer, it
// reads only the delta counters, and adds up both directions. The zero value is ready. One goroutine owns it.
type Tallier struct {
	template        *ipfix.Template // of the latest flow record
	packets, octets []int           // the indexes of its counter fields
}

// Tally returns a tally of one record with its packets and octets, or an empty tally for an options record. The record
// must have its Values.
func (t *Tallier) Tally(r *ipfix.Record) (tally flow.Tally) {
	if r.Template.IsOptions() {
		return tally
	}
	if t.template != r.Template {
		t.template = r.Template
		t.packets, t.octets = t.packets[:0], t.octets[:0]
		for i, f := range r.Template.Fields {
			switch f.ID {
			case ipfix.PacketDeltaCount, ipfix.PacketDeltaCount.Reverse():
				t.packets = append(t.packets, i)
			case ipfix.OctetDeltaCount, ipfix.OctetDeltaCount.Reverse():
				t.octets = append(t.octets, i)
			}
		}
	}
	for _, i := range t.packets {
		tally.Packets += ipfix.Unsigned(r.Values[i])
	}
	for _, i := range t.octets {
		tally.Octets += ipfix.Unsigned(r.Values[i])
	}
	tally.Records = 1
	return tally
}
