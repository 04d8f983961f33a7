package packet

import (
	"encoding/binary"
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

// recentSet says which packets its ways may hold, so that a new packet, as most
// are, has to read none of them.
type recentSet struct {
	tags   uint64 // an octet of each fingerprint
	oldest uint8
}

// recent remembers the packets of a short window by their fingerprints.
type recent struct {
	window  int64
	sets    []recentSet // a power of two
	packets [][recentWays]recentPacket
}

// newRecent makes room for a window at line rate, up to maxRecent packets.
func newRecent(window time.Duration) *recent {
	n := 1 << bits.Len(min(uint(4*lineRate*window.Seconds()), maxRecent)/recentWays/2)
	return &recent{int64(window), make([]recentSet, n), make([][recentWays]recentPacket, n)}
}

// look returns what is known of a packet within the window, or else a new one
// in the place of the oldest.
func (r *recent) look(fingerprint uint64, now int64) (s *recentPacket, again bool) {
	const lowBits = 0x0101_0101_0101_0101
	at, tag := fingerprint>>1&uint64(len(r.sets)-1), fingerprint>>56
	set, ways := &r.sets[at], &r.packets[at]
	diff := set.tags ^ tag*lowBits
	for alike := (diff - lowBits) &^ diff & (lowBits << 7); alike != 0; alike &= alike - 1 {
		s = &ways[bits.TrailingZeros64(alike)>>3%recentWays]
		if s.print == fingerprint && max(now-s.time, s.time-now) <= r.window {
			return s, true
		}
	}
	way := set.oldest % recentWays
	set.tags, set.oldest = set.tags&^(0xff<<(8*way))|tag<<(8*way), way+1
	s = &ways[way]
	*s = recentPacket{print: fingerprint, time: now}
	return s, false
}

// fingerprint hashes what no switch or router changes: the 5-tuple, the length,
// the identification and the start of the payload, with its checksum.
func (d *Decoder) fingerprint(p *flow.Descriptor) uint64 {
	payload, seeds := d.found.payload, &d.seeds
	if p.Key.Protocol() == flow.TCP { // even a short snap length keeps these in both copies
		payload = payload[:min(len(payload), 20)]
	}
	w0, w1, w2, w3 := wordAt(payload, 0), wordAt(payload, 8), wordAt(payload, 16), wordAt(payload, 24)
	headers := flow.Fold(p.Key.Addresses^seeds[0], p.Key.Rest&flow.TupleMask^seeds[1]) ^ flow.Fold(d.found.serial^seeds[2], uint64(p.Octets)^seeds[3])
	return flow.Fold(headers^flow.Fold(w0^seeds[4], w1^seeds[5]), flow.Fold(w2^seeds[6], w3^seeds[7])) | 1
}

// wordAt reads eight bytes, with zeros for those past the end.
func wordAt(b []byte, at int) (word uint64) {
	if end := min(at+8, len(b)); end >= 8 {
		return binary.LittleEndian.Uint64(b[end-8:]) >> (8 * uint(at+8-end))
	}
	for i := at; i < len(b); i++ {
		word |= uint64(b[i]) << (8 * i)
	}
	return word
}

// duplicate reports whether p, seen on an interface, is a mirror's further copy
// of a recent packet.
func (d *Decoder) duplicate(p *flow.Descriptor, on uint32) bool {
	macs := binary.LittleEndian.Uint64(p.MACs[:])
	others := uint64(be32(p.MACs[8:]))<<32 | uint64(p.TTL)<<24 | p.Key.Rest&^flow.TupleMask
	way := uint32(flow.Fold(macs^d.seeds[0], others^d.seeds[1]) >> 16)
	fingerprint := d.fingerprint(p)
	if p.Key.Rest&flow.IsOutbound != 0 { // each interface that it leaves by has a copy of its own
		fingerprint ^= (uint64(on) + 1) * 0x9e3779b97f4a7c15 << 1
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
