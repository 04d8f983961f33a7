package packet

import (
	"hash/maphash"
	"math/bits"
	"time"

	"flowprobe/internal/flow"
)

const (
	// MaxDedupWindow is the longest time in which copies are looked for.
	MaxDedupWindow = time.Second

	recentWays = 8
	maxRecent  = 1 << 20
	lineRate   = 15e6 // packets a second
)

// recentPacket is a packet that was seen a moment ago.
type recentPacket struct {
	print  uint64 // never 0
	time   int64
	route  uint32 // a hash of what differs between its copies
	copied bool
	taken  bool // by sampling
}

// recent remembers the packets of a short window by their fingerprints.
type recent struct {
	window int64
	sets   [][recentWays]recentPacket
}

// newRecent makes room for a window at line rate, up to maxRecent packets.
func newRecent(window time.Duration) *recent {
	n := min(uint(4*lineRate*window.Seconds()), maxRecent)
	return &recent{int64(window), make([][recentWays]recentPacket, 1<<bits.Len(n/recentWays/2))}
}

// look returns what is known of a packet within the window, or else a new one
// in the place of the oldest.
func (r *recent) look(fingerprint uint64, now int64) (s *recentPacket, again bool) {
	set := &r.sets[fingerprint>>1%uint64(len(r.sets))]
	age := func(s *recentPacket) int64 { return max(now-s.time, s.time-now) }
	s = &set[0]
	for i := range set {
		if set[i].print == fingerprint {
			s = &set[i]
			break
		} else if age(&set[i]) > age(s) {
			s = &set[i]
		}
	}
	if s.print == fingerprint && age(s) <= r.window {
		return s, true
	}
	*s = recentPacket{print: fingerprint, time: now}
	return s, false
}

// fingerprint hashes what no switch or router changes: the 5-tuple, the length,
// the identification and the start of the payload, with its checksum.
func (d *Decoder) fingerprint(p *flow.Packet) uint64 {
	type invariant struct {
		flow.Tuple
		payload [34]byte
		serial  uint64
		octets  uint32
	}
	v := invariant{Tuple: p.Tuple, serial: d.found.serial, octets: p.Octets}
	n := 32
	if p.Protocol == flow.TCP {
		n = 20 // even a short snap length keeps these in both copies
	}
	copy(v.payload[:n], d.found.payload)
	return maphash.Comparable(d.seed, v) | 1
}

// duplicate reports whether p is a mirror's further copy of a recent packet.
func (d *Decoder) duplicate(p *flow.Packet) bool {
	type route struct {
		key  flow.Key
		macs flow.MACs
		ttl  uint8
	}
	way := uint32(maphash.Comparable(d.seed, route{p.Key, p.MACs, p.TTL}))
	fingerprint := d.fingerprint(p)
	if p.Outbound { // each interface that it leaves by has a copy of its own
		fingerprint ^= (uint64(p.Ingress) + 1) * 0x9e3779b97f4a7c15 << 1
	}
	s, again := d.recent.look(fingerprint, p.Time)
	// Without an identification, a retransmission can equal its original. If it
	// comes the original's way after that one's copy, it is a new packet.
	numbered := d.found.serial>>16 != 0
	if !again || way == s.route && s.copied && !numbered {
		s.route, s.time, s.copied = way, p.Time, false
		return false
	}
	s.copied = true
	return true
}
