package packet

import "flowprobe/internal/flow"

// MaxHeld is how many fragments can wait for the first of their packet. When
// there are more, the oldest stop waiting and count under ports 0.
const MaxHeld = 1 << 13

// heldFragment is a later fragment that waits for the first of its packet.
type heldFragment struct {
	packet    flow.Packet
	labelsCut bool
	datagram  ringRef // its entry in datagramTable.ring; 0 once it is released
	next      ringRef // the next held fragment of the same datagram
}

// heldFragments is a ring of held fragments, in order of arrival.
type heldFragments struct {
	ring       [MaxHeld]heldFragment
	head, tail int // the ring holds [tail, head)
	count      int // the fragments in the ring that are not yet released
}

// hold keeps a copy of p until the first fragment of its datagram comes. If the ring is full, the oldest fragment
// stops waiting.
func (d *Decoder) hold(entry *datagram, p *flow.Packet) {
	held := d.held
	if held.head-held.tail == MaxHeld {
		d.releaseOldest()
	}
	at := ringRef(held.head%MaxHeld + 1)
	held.head++
	held.count++
	held.ring[at-1] = heldFragment{packet: *p, labelsCut: d.state.labelsCut, datagram: entry.self}
	if entry.first == 0 {
		entry.first = at
	} else {
		held.ring[entry.last-1].next = at
	}
	entry.last = at
}

// release counts the fate of each fragment that waits for a datagram, and adds those to be metered to the released
// packets. If the first fragment has not come, they keep ports 0.
func (d *Decoder) release(entry *datagram) {
	for at := entry.first; at != 0; at = d.held.ring[at-1].next {
		h := &d.held.ring[at-1]
		desc := flow.Descriptor{Time: h.packet.Time, Count: h.packet.Count}
		if h.packet.Outbound {
			desc.Key.Rest = flow.IsOutbound
		}
		if d.assignFlow(entry, &h.packet) && d.admit(&h.packet, &desc, h.packet.Ingress, h.labelsCut, false) {
			d.appendReleased(&h.packet, Segment{})
		}
		h.datagram = 0
		d.held.count--
	}
	entry.first = 0
}

// releaseOldest frees the oldest slot of the ring. If its fragment still waits, all held fragments of the same
// datagram are released.
func (d *Decoder) releaseOldest() {
	held := d.held
	if at := held.ring[held.tail%MaxHeld].datagram; at != 0 {
		d.release(&d.datagrams.ring[at-1])
	}
	held.tail++
}

// Held returns the number of fragments that wait for their first fragment. They have no fate in Counts yet.
func (d *Decoder) Held() int { return d.held.count }

// Overdue releases the fragments that have waited for Config.FragmentWait by the time now, or every held fragment
// if all is set. It returns those to be metered, which are valid until the next call of Decode or Overdue.
func (d *Decoder) Overdue(now int64, all bool) []flow.Packet {
	d.released, d.Released = d.released[:0], d.Released[:0]
	for held := d.held; held.tail < held.head; d.releaseOldest() {
		h := &held.ring[held.tail%MaxHeld]
		if !all && h.datagram != 0 && max(now-h.packet.Time, h.packet.Time-now) < int64(d.cfg.FragmentWait) {
			break
		}
	}
	return d.released
}
