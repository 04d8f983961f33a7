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

	recentWays = 8       // packets in each set of the table
	maxRecent  = 1 << 20 // bounds the table's size, in packets
	lineRate   = 15e6    // packets a second at 10 Gbit/s
)

// recentPacket is a packet that was seen a moment ago.
type recentPacket struct {
	fingerprint uint64 // never 0
	time        int64
	// path tells the packet's copies apart. For deduplication it is a hash of the MAC addresses, TTL and
	// encapsulation. For sampling it is the interface and direction.
	path   uint32
	copied bool // deduplication has seen a copy
	taken  bool // sampling took the packet
}

// recentSet summarizes one set of the table, so that looking up a new packet, as most are, need not read the set's
// entries.
type recentSet struct {
	tags   uint64 // the top octet of each way's fingerprint
	oldest uint8  // the way to replace next, modulo recentWays
}

// recentPackets is a set-associative table of the packets of a short window, keyed by their fingerprints.
type recentPackets struct {
	window  int64                      // nanoseconds
	sets    []recentSet                // the length is a power of two
	packets [][recentWays]recentPacket // indexed like sets
}

// newRecentPackets returns a table with room for a window at line rate, up to about maxRecent packets.
func newRecentPackets(window time.Duration) *recentPackets {
	capacity := min(uint(4*lineRate*window.Seconds()), maxRecent)
	n := 1 << bits.Len(capacity/recentWays/2)
	return &recentPackets{int64(window), make([]recentSet, n), make([][recentWays]recentPacket, n)}
}

// lookUp returns the entry of a packet and true, if the packet was seen within the window. Otherwise it returns a
// new entry, which replaces the oldest in its set.
func (r *recentPackets) lookUp(fingerprint uint64, now int64) (entry *recentPacket, seen bool) {
	const lowBits = 0x0101_0101_0101_0101
	at := fingerprint >> 1 & uint64(len(r.sets)-1)
	tag := fingerprint >> 56
	set, ways := &r.sets[at], &r.packets[at]
	// All eight tags are compared at once: alike has the top bit of each octet of diff that may be zero.
	diff := set.tags ^ tag*lowBits
	for alike := (diff - lowBits) &^ diff & (lowBits << 7); alike != 0; alike &= alike - 1 {
		entry = &ways[bits.TrailingZeros64(alike)>>3%recentWays]
		if entry.fingerprint == fingerprint && max(now-entry.time, entry.time-now) <= r.window {
			return entry, true
		}
	}
	way := set.oldest % recentWays
	set.tags = set.tags&^(0xff<<(8*way)) | tag<<(8*way)
	set.oldest = way + 1
	entry = &ways[way]
	*entry = recentPacket{fingerprint: fingerprint, time: now}
	return entry, false
}

// fingerprint hashes the parts of the current packet that no switch or router changes: the 5-tuple, the length, the
// identification and the start of the payload, with its checksum. The result is never 0.
func (d *Decoder) fingerprint(p *flow.Descriptor) uint64 {
	payload := d.state.payload
	seeds := &d.seeds
	if p.Key.Protocol() == flow.TCP { // even a short snap length keeps 20 bytes in both copies
		payload = payload[:min(len(payload), 20)]
	}
	w0, w1 := wordAt(payload, 0), wordAt(payload, 8)
	w2, w3 := wordAt(payload, 16), wordAt(payload, 24)
	tuple := flow.Fold(p.Key.Addresses^seeds[0], p.Key.Rest&flow.TupleMask^seeds[1])
	headers := tuple ^ flow.Fold(d.state.idAndFlags^seeds[2], uint64(p.Octets)^seeds[3])
	return flow.Fold(headers^flow.Fold(w0^seeds[4], w1^seeds[5]), flow.Fold(w2^seeds[6], w3^seeds[7])) | 1
}

// wordAt returns the eight bytes of b from at on as a little-endian word, with zeros for any past the end.
func wordAt(b []byte, at int) (word uint64) {
	if end := min(at+8, len(b)); end >= 8 {
		return binary.LittleEndian.Uint64(b[end-8:]) >> (8 * uint(at+8-end))
	}
	for i := at; i < len(b); i++ {
		word |= uint64(b[i]) << (8 * i)
	}
	return word
}

// duplicate reports whether the current packet is a mirror's further copy of a recent packet, and records it for
// the packets that follow.
func (d *Decoder) duplicate(p *flow.Descriptor, ifindex uint32) bool {
	macs := binary.LittleEndian.Uint64(p.MACs[:])
	others := uint64(be32(p.MACs[8:]))<<32 | uint64(p.TTL)<<24 | p.Key.Rest&^flow.TupleMask
	path := uint32(flow.Fold(macs^d.seeds[0], others^d.seeds[1]) >> 16)
	fingerprint := d.fingerprint(p)
	if p.Key.Rest&flow.IsOutbound != 0 { // each interface that it leaves by has a copy of its own
		fingerprint ^= (uint64(ifindex) + 1) * 0x9e3779b97f4a7c15 << 1
	}
	entry, seen := d.dedupTable.lookUp(fingerprint, p.Time)
	// Without an identification, a retransmission can equal its original. A packet that takes the original's path
	// after the original's copy has come is therefore taken for a new packet.
	hasID := d.state.idAndFlags>>16 != 0
	if !seen || path == entry.path && entry.copied && !hasID {
		entry.path = path
		entry.time = p.Time
		entry.copied = false
		return false
	}
	entry.copied = true
	return true
}
