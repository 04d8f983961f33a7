package flowcache

import (
	"flowprobe/internal/flow"
)

// entry is a flow in the cache, in one cache line. What few flows have lies in
// other arrays, under the same number.
type entry struct {
	key        flow.ShortKey
	start, end int64
	octets     uint64 // if it is free, the next free entry
	state      state
	macs       flow.MACs // of the first packet
	tcpFlags   uint8     // of any packet
	tos        uint8     // of the first packet
	minTTL     uint8
	maxTTL     uint8
}

// state has an entry's flags. Above them are its label bits, and then its
// packets: 42 bits hold the longest active timeout at four times line rate.
type state uint64

const (
	empty     state = 1 << iota // no packet since it was made or last exported
	finished                    // TCP: FIN or RST was seen
	reset                       // TCP: RST was seen, in either direction
	paired                      // one direction of a biflow
	responder                   // of a biflow, or of a connection whose SYN was missed
	follows                     // the other direction decides when its biflow's record ends
	unlisted                    // not in the index by 5-tuple
	hasExits
	used      // got a packet since the eviction hand passed
	inspected // the inspector wants its packets

	labelBitsAt = 10
	packetsAt   = labelBitsAt + 12
	flags       = 1<<labelBitsAt - 1
)

// extra is half a cache line of what few flows have.
type extra struct {
	context flow.Encapsulation // if it has no number
	other   uint32             // direction, if it is paired
	exits   uint32             // the first, if it has any
}

func (e *entry) free() bool { return e.key.Rest == 0 }

func (e *entry) packets() uint64 { return uint64(e.state >> packetsAt) }

func (e *entry) isOutbound() bool { return e.key.Rest&flow.IsOutbound != 0 }

func (e *entry) isAggregate() bool { return e.key.Rest&flow.IsAggregated != 0 }

func (e *entry) begin(p *flow.Descriptor) {
	e.state = e.state&(flags&^empty) | state(p.LabelBits)<<labelBitsAt | state(p.Count)<<packetsAt
	e.octets, e.start, e.end = uint64(p.Octets), p.Time, p.Time
	p.MACs.CopyTo(&e.macs)
	e.tcpFlags, e.tos, e.minTTL, e.maxTTL = p.TCPFlags, p.TOS, p.TTL, p.TTL
}

func (e *entry) add(p *flow.Descriptor) {
	e.state = (e.state + state(p.Count)<<packetsAt) | used
	e.octets += uint64(p.Octets)
	e.tcpFlags |= p.TCPFlags
	e.minTTL = uint8(min(uint32(e.minTTL), uint32(p.TTL))) // on words, it needs no branch
	e.maxTTL = uint8(max(uint32(e.maxTTL), uint32(p.TTL)))
}

// wholeKey is a short key, and where the rest of it lies if it has any.
type wholeKey struct {
	flow.ShortKey
	addresses *flow.Addresses
	context   *flow.Encapsulation
	deep      *flow.DeepLabels
}

// ofPacket sets k in place. A copy of so many words would stall on their stores.
func (k *wholeKey) ofPacket(in *flow.Descriptors, i int) {
	k.ShortKey, k.addresses, k.context, k.deep = in.Packets[i].Key, &in.Addresses[i], &in.Extras[i].Encapsulation, &in.Extras[i].Deep
}

// keyOf touches no more than the entry.
func (c *Cache) keyOf(id uint32) wholeKey {
	return wholeKey{c.entries[id].key, &c.addresses[id], &c.extras[id].context, &c.deep[id]}
}

// hasKey reports whether an entry is that of k.
func (c *Cache) hasKey(id uint32, k *wholeKey) bool {
	switch {
	case c.entries[id].key != k.ShortKey:
		return false
	case k.Rest&flow.IsIPv6 != 0 && !c.addresses[id].Equal(k.addresses):
		return false
	case k.Rest&flow.OwnEncapsulation == 0:
		return true
	}
	for i := range int(k.context.LabelCount()) - flow.TopLabels {
		if c.deep[id][i].Label() != k.deep[i].Label() {
			return false
		}
	}
	return c.extras[id].context == *k.context
}

// hasTuple reports whether an entry has the 5-tuple of k.
func (c *Cache) hasTuple(id uint32, k *wholeKey) bool {
	return tupleOf(c.entries[id].key) == tupleOf(k.ShortKey) && (k.Rest&flow.IsIPv6 == 0 || c.addresses[id].Equal(k.addresses))
}

func tupleOf(k flow.ShortKey) flow.ShortKey {
	return flow.ShortKey{Addresses: k.Addresses, Rest: k.Rest & flow.TupleMask}
}

func (c *Cache) contextOf(id uint32) flow.Encapsulation {
	key := c.entries[id].key
	if key.Rest&flow.OwnEncapsulation != 0 {
		return c.extras[id].context
	}
	return c.contexts[key.Number()%flow.MaxEncapsulations]
}
