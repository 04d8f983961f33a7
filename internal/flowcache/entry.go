package flowcache

import (
	"flowprobe/internal/flow"
)

// entry is a flow in the cache, in one cache line. What only some flows have lies in other arrays of the Cache,
// under the same id.
type entry struct {
	key        flow.ShortKey // Rest is 0 if the entry is free
	start, end int64         // the times of the record's first and last packet; an export sets start to end
	octets     uint64        // in a free entry: the id of the next free entry
	state      state
	macs       flow.MACs // of the first packet
	tcpFlags   uint8     // of all packets, ORed
	tos        uint8     // of the first packet
	minTTL     uint8
	maxTTL     uint8
}

// state packs three values into a word. From the lowest bit up they are the entry's flags, its flow.LabelBits and
// its packet count. The count's 42 bits hold the longest active timeout at four times line rate.
type state uint64

const (
	empty     state = 1 << iota // no packet since the entry was made or last exported; its counters are stale
	finished                    // TCP: FIN or RST was seen
	reset                       // TCP: RST was seen, in either direction
	paired                      // the flow is one direction of a biflow, and extra.partner is the other
	responder                   // the flow is a biflow's reverse direction, or began with a SYN-ACK
	follows                     // the partner decides when the biflow's record ends, so the quick path cannot
	unlisted                    // the flow is not in Cache.byTuple
	hasEgress                   // extra.egressHead is valid
	used                        // the flow got a packet since eviction last passed it
	inspected                   // the inspector wants the flow's packets

	labelBitsAt   = 10
	labelBitsMask = 1<<12 - 1
	packetsAt     = labelBitsAt + 12
	flagsMask     = 1<<labelBitsAt - 1
)

// extra is half a cache line for what few flows have. It is not cleared when an entry is reused.
type extra struct {
	encapsulation flow.Encapsulation // valid if the key has flow.OwnEncapsulation
	partner       uint32             // the biflow's other direction; valid if the flow is paired
	egressHead    uint32             // the first node of the list of egress interfaces; valid with hasEgress
}

func (e *entry) isFree() bool { return e.key.Rest == 0 }

func (e *entry) packets() uint64 { return uint64(e.state >> packetsAt) }

func (e *entry) isOutbound() bool { return e.key.Rest&flow.IsOutbound != 0 }

func (e *entry) isAggregate() bool { return e.key.Rest&flow.IsAggregated != 0 }

// begin sets the counters and times of an empty entry from its first packet.
func (e *entry) begin(p *flow.Descriptor) {
	e.state = e.state&(flagsMask&^empty) | state(p.LabelBits)<<labelBitsAt | state(p.Count)<<packetsAt
	e.octets = uint64(p.Octets)
	e.start, e.end = p.Time, p.Time
	p.MACs.CopyTo(&e.macs)
	e.minTTL, e.maxTTL = p.TTL, p.TTL
	e.tcpFlags, e.tos = p.TCPFlags, p.TOS
}

// add adds a further packet to the counters. The caller updates the times.
func (e *entry) add(p *flow.Descriptor) {
	e.state = (e.state + state(p.Count)<<packetsAt) | used
	e.octets += uint64(p.Octets)
	e.tcpFlags |= p.TCPFlags
	e.minTTL = uint8(min(uint32(e.minTTL), uint32(p.TTL))) // min on 32 bits compiles without a branch
	e.maxTTL = uint8(max(uint32(e.maxTTL), uint32(p.TTL)))
}

// wholeKey is a short key with pointers to the parts that it only has hashes of. Each pointer may be followed only
// if the key has that part.
type wholeKey struct {
	flow.ShortKey
	addresses     *flow.Addresses
	encapsulation *flow.Encapsulation
	deep          *flow.DeepLabels
}

// setFromPacket makes k the key of packet i. It sets k in place, because copying a returned value would stall on
// the stores of its words.
func (k *wholeKey) setFromPacket(in *flow.Descriptors, i int) {
	k.ShortKey = in.Packets[i].Key
	k.addresses = &in.Addresses[i]
	k.encapsulation = &in.Extras[i].Encapsulation
	k.deep = &in.Extras[i].Deep
}

// keyOf returns the key of a flow. It reads only the entry, so it causes no cache miss in the other arrays.
func (c *Cache) keyOf(id uint32) wholeKey {
	return wholeKey{c.entries[id].key, &c.addresses[id], &c.extras[id].encapsulation, &c.deep[id]}
}

// hasKey reports whether flow id has key k.
func (c *Cache) hasKey(id uint32, k *wholeKey) bool {
	switch {
	case c.entries[id].key != k.ShortKey:
		return false
	case k.Rest&flow.IsIPv6 != 0 && !c.addresses[id].Equal(k.addresses):
		return false
	case k.Rest&flow.OwnEncapsulation == 0:
		return true
	}
	for i := range int(k.encapsulation.LabelCount()) - flow.TopLabels {
		if c.deep[id][i].Label() != k.deep[i].Label() {
			return false
		}
	}
	return c.extras[id].encapsulation == *k.encapsulation
}

// hasTuple reports whether flow id has the 5-tuple of k.
func (c *Cache) hasTuple(id uint32, k *wholeKey) bool {
	return tupleOf(c.entries[id].key) == tupleOf(k.ShortKey) &&
		(k.Rest&flow.IsIPv6 == 0 || c.addresses[id].Equal(k.addresses))
}

// tupleOf returns k without its encapsulation and direction.
func tupleOf(k flow.ShortKey) flow.ShortKey {
	return flow.ShortKey{Addresses: k.Addresses, Rest: k.Rest & flow.TupleMask}
}

func (c *Cache) encapsulationOf(id uint32) flow.Encapsulation {
	key := c.entries[id].key
	if key.Rest&flow.OwnEncapsulation != 0 {
		return c.extras[id].encapsulation
	}
	return c.encapsulations[key.EncapsulationNumber()%flow.MaxEncapsulations]
}
