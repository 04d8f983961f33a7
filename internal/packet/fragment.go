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
	// afterglow is how long a complete packet still claims fragments: copies.
	// After that, its identification is taken to be used anew.
	afterglow = int64(time.Second)
)

// piece is where a fragment lies in its packet.
type piece struct {
	id           uint32
	offset, size int
	more         bool
}

// datagramKey tells the fragments of one packet from all others. It includes
// where they were seen, since each copy of a packet is counted on its own.
type datagramKey struct {
	flow.Key
	id uint32
}

// fragment is a fragment header that the current frame has.
type fragment struct {
	piece
	key   datagramKey
	depth uint8
	room  int // the capacity of its payload, which tells how far into it any inner part lies
}

// noteFragment reports whether the fragment is the first, which has the headers.
func (d *Decoder) noteFragment(p *flow.Packet, piece piece) bool {
	f := fragment{piece, datagramKey{p.Key, piece.id}, d.found.depth, cap(d.found.payload)}
	if p.Version == 6 {
		f.key.Protocol = 0 // only the first fragment knows it
	}
	if !d.inFragment() { // IPv6 allows a second fragment header, to no purpose
		d.found.fragments++
	}
	d.fragments[d.found.fragments-1] = f
	return piece.offset == 0
}

// inFragment reports whether the innermost IP header so far is a fragment's.
func (d *Decoder) inFragment() bool {
	return d.found.fragments > 0 && d.fragments[d.found.fragments-1].depth == d.found.depth
}

// place is 1 more than an index into a ring, or 0 for none. With pointers, the
// garbage collector would read these large tables.
type place uint16

// datagram is what is known of a fragmented packet. Nothing is reassembled.
type datagram struct {
	key         datagramKey
	time        int64 // of its latest fragment
	seen, total int   // payload bytes; total is 0 until the last fragment comes
	inUse       bool
	named       bool       // its first fragment has come, and said:
	tuple       flow.Tuple // the flow,
	tunnel      bool       // or that it was counted as its inner packet
	first, last place      // its waiting fragments
	self, next  place      // the next in its hash chain
}

// datagrams is a hash table whose entries lie in a ring, in order of arrival.
type datagrams struct {
	ring       [MaxDatagrams]datagram
	chains     [2 * MaxDatagrams]place
	head, tail int // the ring holds [tail, head)
	seed       maphash.Seed
}

func (t *datagrams) chain(key *datagramKey) *place {
	return &t.chains[maphash.Comparable(t.seed, *key)%uint64(len(t.chains))]
}

// track takes a frame that has fragment headers. It reports whether p is ready
// to be metered; if not, its fate is settled or it is held.
func (d *Decoder) track(p *flow.Packet) bool {
	for i := range d.found.fragments {
		f := &d.fragments[i]
		g := d.datagramOf(f, p.Time)
		g.time, g.seen = p.Time, g.seen+f.size
		if !f.more {
			g.total = f.offset + f.size
		}
		switch {
		case f.offset == 0:
			g.named, g.tuple, g.tunnel = true, p.Tuple, f.depth < d.found.depth
			d.release(g)
			if d.sequels != nil {
				d.noteFirst(g, f, p)
			}
		case g.named:
			if d.sequels != nil && d.found.fragments == 1 {
				d.found.sequel, d.found.continues = &d.sequels[g.self-1], g.tunnel
			}
			return d.name(g, p)
		default:
			d.hold(g, p)
			return false
		}
	}
	return true
}

// datagramOf finds or makes the entry for a fragment.
func (d *Decoder) datagramOf(f *fragment, now int64) *datagram {
	t := d.datagrams
	chain := t.chain(&f.key)
	for at := *chain; at != 0; at = t.ring[at-1].next {
		g := &t.ring[at-1]
		if g.key != f.key {
			continue
		}
		age := max(now-g.time, g.time-now)
		complete := g.named && g.total > 0 && g.seen >= g.total
		if age < int64(MaxFragmentWait) && (!complete || age < afterglow && f.offset > 0) {
			return g
		}
		d.forget(g)
		break
	}
	if t.head-t.tail == MaxDatagrams {
		d.forget(&t.ring[t.tail%MaxDatagrams])
		t.tail++
	}
	g := &t.ring[t.head%MaxDatagrams]
	*g = datagram{key: f.key, inUse: true, self: place(t.head%MaxDatagrams + 1), next: *chain}
	t.head++
	*chain = g.self
	return g
}

func (d *Decoder) forget(g *datagram) {
	if !g.inUse {
		return
	}
	d.release(g)
	link := d.datagrams.chain(&g.key)
	for *link != g.self {
		link = &d.datagrams.ring[*link-1].next
	}
	*link, g.inUse = g.next, false
}

// name gives a later fragment its flow, and reports whether it is to be metered.
func (d *Decoder) name(g *datagram, p *flow.Packet) bool {
	if g.tunnel {
		d.Counts.Fates[Continuation]++
	} else if g.named {
		p.Tuple = g.tuple
	}
	return !g.tunnel
}
