package packet

import "flowprobe/internal/flow"

// MaxHeld is how many fragments can wait for the first of their packet. When
// there are more, the oldest stop waiting and count under ports 0.
const MaxHeld = 1 << 13

// held is a fragment that waits for the first.
type held struct {
	packet    flow.Packet
	labelsCut bool
	of        place // its datagram; none once it is released
	next      place // of the same datagram
}

// heldFragments is a ring of held fragments, in order of arrival.
type heldFragments struct {
	ring       [MaxHeld]held
	head, tail int // the ring holds [tail, head)
	count      int // of those, the ones not yet released
}

func (d *Decoder) hold(g *datagram, p *flow.Packet) {
	w := d.waiting
	if w.head-w.tail == MaxHeld {
		d.dismissOldest()
	}
	at := place(w.head%MaxHeld + 1)
	w.head++
	w.count++
	w.ring[at-1] = held{packet: *p, labelsCut: d.found.labelsCut, of: g.self}
	if g.first == 0 {
		g.first = at
	} else {
		w.ring[g.last-1].next = at
	}
	g.last = at
}

// release passes on the fragments that wait for g, under ports 0 if it is
// still not named.
func (d *Decoder) release(g *datagram) {
	for at := g.first; at != 0; at = d.waiting.ring[at-1].next {
		h := &d.waiting.ring[at-1]
		b := flow.Descriptor{Time: h.packet.Time, Count: h.packet.Count}
		if h.packet.Outbound {
			b.Key.Rest = flow.IsOutbound
		}
		if d.name(g, &h.packet) && d.admit(&h.packet, &b, h.packet.Ingress, h.labelsCut, false) {
			d.setAside(&h.packet, Segment{})
		}
		h.of = 0
		d.waiting.count--
	}
	g.first = 0
}

func (d *Decoder) dismissOldest() {
	w := d.waiting
	if at := w.ring[w.tail%MaxHeld].of; at != 0 {
		d.release(&d.datagrams.ring[at-1])
	}
	w.tail++
}

// Held returns the number of frames whose fate is still open.
func (d *Decoder) Held() int { return d.waiting.count }

// Overdue returns the fragments that have waited in vain until now, or all
// that wait if all is set. The result is valid until the next call of Decode
// or Overdue.
func (d *Decoder) Overdue(now int64, all bool) []flow.Packet {
	d.released, d.Released = d.released[:0], d.Released[:0]
	for w := d.waiting; w.tail < w.head; d.dismissOldest() {
		h := &w.ring[w.tail%MaxHeld]
		if !all && h.of != 0 && max(now-h.packet.Time, h.packet.Time-now) < int64(d.cfg.FragmentWait) {
			break
		}
	}
	return d.released
}
