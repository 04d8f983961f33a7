package packet

import (
	"hash/maphash"
	"time"

	"flowprobe/internal/flow"
)

const (
	// MaxDatagrams is how many fragmented packets are remembered. The oldest
	// makes room for a new one.
	MaxDatagrams = 1 << 14
	// MaxFragmentWait is the longest gap between the fragments of a packet.
	MaxFragmentWait = 30 * time.Second
	// completedLinger is how long a complete packet still claims later fragments, which are taken for copies.
	// After that, its identification is assumed to be in use for a new packet.
	completedLinger = int64(time.Second)
)

// extent says which packet a fragment belongs to, and where it lies in that packet's payload.
type extent struct {
	id           uint32 // the packet's identification
	offset, size int    // in bytes
	more         bool   // further fragments follow
}

// datagramKey tells the fragments of one packet from all others. It includes
// where they were seen, since each copy of a packet is counted on its own.
type datagramKey struct {
	flow.Key
	id uint32
}

// fragment is a fragment header that the current frame has.
type fragment struct {
	extent
	key   datagramKey
	depth uint8 // the number of tunnels around the header
	// payloadCap is the capacity of the payload's slice. Less the capacity of any inner slice, it gives the inner
	// slice's offset in the payload.
	payloadCap int
}

// noteFragment records a fragment header of the current frame, for trackFragments. It reports whether this is the
// first fragment, which alone has the transport header.
func (d *Decoder) noteFragment(p *flow.Packet, piece extent) bool {
	f := fragment{piece, datagramKey{p.Key, piece.id}, d.state.depth, cap(d.state.payload)}
	if p.Version == 6 {
		f.key.Protocol = 0 // only the first fragment knows it
	}
	if !d.inFragment() { // IPv6 allows a second fragment header, to no purpose
		d.state.fragmentCount++
	}
	d.fragments[d.state.fragmentCount-1] = f
	return piece.offset == 0
}

// inFragment reports whether the innermost IP header so far is a fragment's.
func (d *Decoder) inFragment() bool {
	return d.state.fragmentCount > 0 && d.fragments[d.state.fragmentCount-1].depth == d.state.depth
}

// ringRef refers to an entry of a ring by its index plus 1, and 0 refers to none. With pointers instead, the
// garbage collector would scan these large tables.
type ringRef uint16

// datagram is what is known of a fragmented packet. Nothing is reassembled.
type datagram struct {
	key         datagramKey
	time        int64 // of its latest fragment
	seen, total int   // payload bytes; total is 0 until the last fragment comes
	inUse       bool
	hasFirst    bool       // the first fragment has come, and has set tuple and isTunnel
	tuple       flow.Tuple // the flow that the later fragments belong to
	isTunnel    bool       // the first fragment was counted as the tunnel's inner packet
	first, last ringRef    // the list of held fragments, in heldFragments.ring
	self, next  ringRef    // this entry, and the next in its hash chain
}

// datagramTable is a hash table whose entries lie in a ring, in order of arrival.
type datagramTable struct {
	ring       [MaxDatagrams]datagram
	chains     [2 * MaxDatagrams]ringRef
	head, tail int // the ring holds [tail, head)
	seed       maphash.Seed
}

// chain returns the head of the hash chain for a key.
func (t *datagramTable) chain(key *datagramKey) *ringRef {
	return &t.chains[maphash.Comparable(t.seed, *key)%uint64(len(t.chains))]
}

// trackFragments enters the current frame's fragment headers in the datagram table, from the outermost inwards. A
// first fragment releases those that wait for it, and a later fragment takes the first's flow. It reports whether p
// is ready to be metered; if not, p is held or has been counted as a Continuation.
func (d *Decoder) trackFragments(p *flow.Packet) bool {
	for i := range d.state.fragmentCount {
		f := &d.fragments[i]
		entry := d.datagramOf(f, p.Time)
		entry.time = p.Time
		entry.seen += f.size
		if !f.more {
			entry.total = f.offset + f.size
		}
		switch {
		case f.offset == 0:
			entry.hasFirst = true
			entry.tuple = p.Tuple
			entry.isTunnel = f.depth < d.state.depth
			d.release(entry)
			if d.fragmentStates != nil {
				d.saveFragmentState(entry, f, p)
			}
		case entry.hasFirst:
			if d.fragmentStates != nil && d.state.fragmentCount == 1 {
				d.state.firstFragment = &d.fragmentStates[entry.self-1]
				d.state.isContinuation = entry.isTunnel
			}
			return d.assignFlow(entry, p)
		default:
			d.hold(entry, p)
			return false
		}
	}
	return true
}

// datagramOf returns the entry for a fragment's packet. It makes a new entry if there is none or the old one has
// expired, and evicts the oldest if the table is full.
func (d *Decoder) datagramOf(f *fragment, now int64) *datagram {
	t := d.datagrams
	chain := t.chain(&f.key)
	for at := *chain; at != 0; at = t.ring[at-1].next {
		entry := &t.ring[at-1]
		if entry.key != f.key {
			continue
		}
		age := max(now-entry.time, entry.time-now)
		complete := entry.hasFirst && entry.total > 0 && entry.seen >= entry.total
		if age < int64(MaxFragmentWait) && (!complete || age < completedLinger && f.offset > 0) {
			return entry
		}
		d.forget(entry)
		break
	}
	if t.head-t.tail == MaxDatagrams {
		d.forget(&t.ring[t.tail%MaxDatagrams])
		t.tail++
	}
	entry := &t.ring[t.head%MaxDatagrams]
	*entry = datagram{key: f.key, inUse: true, self: ringRef(t.head%MaxDatagrams + 1), next: *chain}
	t.head++
	*chain = entry.self
	return entry
}

// forget releases the fragments that wait for a datagram, and takes it out of its hash chain.
func (d *Decoder) forget(entry *datagram) {
	if !entry.inUse {
		return
	}
	d.release(entry)
	link := d.datagrams.chain(&entry.key)
	for *link != entry.self {
		link = &d.datagrams.ring[*link-1].next
	}
	*link = entry.next
	entry.inUse = false
}

// assignFlow gives a later fragment the tuple of the first, if that has come, and reports whether it is to be
// metered. It counts a later fragment of an opened tunnel packet as a Continuation instead.
func (d *Decoder) assignFlow(entry *datagram, p *flow.Packet) bool {
	if entry.isTunnel {
		d.Counts.Fates[Continuation]++
	} else if entry.hasFirst {
		p.Tuple = entry.tuple
	}
	return !entry.isTunnel
}
