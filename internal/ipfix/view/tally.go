package view

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Tallier tells what decoded records stand for. The zero value is ready.
type Tallier struct {
	template        *ipfix.Template
	packets, octets []int // its fields
}

// Tally returns one record with its packets and octets, or nothing for an
// options record.
func (t *Tallier) Tally(r *ipfix.Record) (tally flow.Tally) {
	if r.Template.IsOptions() {
		return tally
	}
	if t.template != r.Template {
		t.template, t.packets, t.octets = r.Template, t.packets[:0], t.octets[:0]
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
