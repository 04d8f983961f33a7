// Package app reads application metadata out of the first packets of flows.
//
// A Reader sits beside one shard of the flow cache, and keeps its state under the
// cache's numbers. It reads what strangers send: after New it allocates nothing, and
// when memory, a flow's work or the worker's time runs out, it gives up and counts that.
package app

import (
	"encoding/binary"
	"fmt"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/arena"
	"flowprobe/internal/host/prefetch"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app/initial"
)

var be = binary.BigEndian

const (
	// MaxMessage is the longest hello or line, and how much of a DNS message is read.
	MaxMessage = 16 << 10
	// maxWork is what one direction of a flow may cost, in bytes that are looked at.
	maxWork    = 8 << 20
	packetWork = 64
	// maxUnknown is how many segments or datagrams of another protocol may come before a known one.
	maxUnknown = 16
	// maxBare is how many packets without payload are awaited, if there was no SYN.
	maxBare = 64
)

// Flows is what a Reader asks of the flow cache.
type Flows interface {
	Numbers() int
	Opposite(id uint32) uint32
	Partner(id uint32) uint32
	Cut(id uint32, reason flow.EndReason)
}

// Config sets up a Reader.
type Config struct {
	Protocols Protocols
	// Clock, if it is set, holds the Reader to its Share of time. It counts nanoseconds.
	Clock func() int64
}

type phase uint8

const (
	seeking   phase = iota // the start of a message
	inHello                // of TLS
	inHeaders              // of an HTTP request
	inInitials
	inDNS
	done
)

type flags uint16

const (
	isClient flags = 1 << iota
	isServer
	hasData
	// isLoose says that the SYN was missed and nothing is known, so earlier bytes may yet come.
	isLoose
	isTimed
	hasHTTP
	hasCONNECT
	hasHost
	hasAgent
	hasText // of another protocol, whose lines may quote anything
	hasGap  // a packet without payload has shown that bytes are missing
	// mayBeProbe says that its first byte came alone, as a keep-alive's does.
	mayBeProbe
	isUntracked // DNS questions have passed unread
)

// side is the state of one direction of a flow, in half a cache line.
type side struct {
	at       int64  // of its SYN; once it is timed, the round trip in milliseconds
	sequence uint32 // of the client's SYN, as far as this side's tells
	next     uint32 // the first sequence number that is not yet read
	work     uint32
	values   chain
	shown    flow.AppFields // the values for its next record
	hold     uint16         // of waiting bytes, or 0
	flags    flags
	phase    phase
}

func (s *side) is(f flags) bool { return s.flags&f != 0 }

type bitSet []uint64

func (b bitSet) add(n uint32)      { b[n/64] |= 1 << (n % 64) }
func (b bitSet) remove(n uint32)   { b[n/64] &^= 1 << (n % 64) }
func (b bitSet) has(n uint32) bool { return b[n/64]>>(n%64)&1 != 0 }

// current is the packet that is being read.
type current struct {
	id        uint32
	side      *side
	brief     *flow.Descriptor
	asked     bool // it had a DNS question
	isFull    bool // one of its values found no room
	isRewound bool // it has moved its side to another place, so bytes may be read again
}

// Reader is a flowcache.Inspector. One goroutine owns it.
type Reader struct {
	Counts Counts
	// Segments are those of the packets that the cache is given.
	Segments []packet.Segment
	// Yields is set while the worker has no time to spare. Flows are then given up at their next packet.
	Yields bool

	wants Protocols
	flows Flows
	sides []side
	// hasShown has a bit for each side that may have values. Unlike the sides, it stays in the CPU's
	// caches, which matters when a million flows without any reach the active timeout together.
	hasShown bitSet
	store    store
	holds    holds
	share    share
	memory   arena.Arena

	current
	orphanAt int64 // the time of the latest SYN-ACK without a SYN

	opener        initial.Opener
	keys          initial.Keys // on trial
	hello         hello
	fingerprinter fingerprinter
	joined        [MaxMessage + 4]byte // a hello without its records' headers
	gathered      [window]byte
	text          [2][flow.MaxValue + 2*maxEscape]byte
	loaded        [2][flow.MaxMetadata]byte
}

// New returns a Reader for the flows of a cache.
func New(cfg Config, flows Flows) (*Reader, error) {
	r := &Reader{wants: cfg.Protocols, flows: flows, share: share{clock: cfg.Clock, credit: burst}}
	r.Counts.Wanted = cfg.Protocols
	r.opener.Init()
	r.sides = arena.Make[side](&r.memory, flows.Numbers())
	r.hasShown = arena.Make[uint64](&r.memory, flows.Numbers()/64+1)
	r.store.chunks = arena.Make[chunk](&r.memory, chunksFor(flows.Numbers()))
	r.holds.all, r.holds.pages = arena.Make[hold](&r.memory, 1+maxPages), arena.Make[page](&r.memory, 1+maxPages)
	if err := r.memory.Err; err != nil {
		r.Close()
		return nil, fmt.Errorf("make room for application metadata: %w (lower --max-flows)", err)
	}
	return r, nil
}

// Close releases the Reader's memory.
func (r *Reader) Close() { r.memory.Free() }

// Inspect implements flowcache.Inspector.
func (r *Reader) Inspect(id uint32, i int, p *flow.Descriptor) (goesOn bool) {
	s := &r.sides[id]
	r.current = current{id: id, side: s, brief: p}
	switch protocol := p.Key.Protocol(); {
	case s.phase == done && p.TCPFlags&flow.SYN == 0:
	case r.Yields && (protocol == flow.TCP || protocol == flow.UDP):
		r.yield(&r.Segments[i])
	case protocol == flow.TCP:
		r.tcp(&r.Segments[i])
	case protocol == flow.UDP:
		r.udp(&r.Segments[i])
	default:
		s.phase = done
	}
	if s.shown != 0 {
		r.hasShown.add(id)
	}
	return s.phase != done
}

// yield passes over a TCP or UDP packet. Its flow is given up, so that the cache counts the rest
// without asking. Only DNS over UDP is read again later, since each of its messages stands alone.
func (r *Reader) yield(segment *packet.Segment) {
	s := r.side
	switch isTCP := r.brief.Key.Protocol() == flow.TCP; {
	case isTCP:
		if r.brief.TCPFlags&flow.SYN != 0 && *s != (side{}) { // a new connection must not keep the last one's name
			r.tcp(segment)
		}
		r.giveUp(s, Overload)
	case r.isOnDNSPort():
		r.Counts.GivenUp[Overload]++
		r.dropQuestion()
	case r.wants.Has(QUIC):
		r.giveUp(s, Overload)
	default:
		r.stop(s)
	}
}

// Prefetch implements flowcache.Inspector.
func (r *Reader) Prefetch(id uint32) { prefetch.One(&r.sides[id]) }

// MoveValues implements flowcache.Inspector.
func (r *Reader) MoveValues(id, heir uint32) {
	s := &r.sides[id]
	r.sides[heir] = side{at: s.at, values: s.values, shown: s.shown, phase: done}
	r.hasShown.add(heir)
	s.values, s.shown = 0, 0
}

// Forget implements flowcache.Inspector.
func (r *Reader) Forget(id uint32, isCopy bool) {
	s := &r.sides[id]
	if s.isMidway() && !isCopy {
		r.Counts.GivenUp[Incomplete]++
	}
	r.release(s)
	r.store.free(&s.values)
	r.hasShown.remove(id)
	*s = side{}
}

// isMidway reports whether a side has begun a message, or lacks bytes in which one may begin.
func (s *side) isMidway() bool {
	return s.phase >= inHello && s.phase <= inInitials || s.phase == seeking && s.is(hasGap) || s.hold != 0 && (s.phase == inDNS || !s.is(isLoose))
}

func (r *Reader) ports() (src, dst uint16) {
	return uint16(r.brief.Key.Rest >> 48), uint16(r.brief.Key.Rest >> 32)
}

// opposite returns the other direction, or one of which nothing is known.
func (r *Reader) opposite() *side { return &r.sides[r.flows.Opposite(r.id)] }

// stop ends the reading of a side.
func (r *Reader) stop(s *side) {
	s.phase = done
	r.release(s)
}

func (r *Reader) giveUp(s *side, cause Cause) {
	if s.phase == inDNS { // its name would stand for later questions
		s.flags |= isUntracked
	}
	if s.phase != done {
		r.Counts.GivenUp[cause]++
	}
	r.stop(s)
}

// spend charges the current side for work, and gives up if that is too much.
func (r *Reader) spend(work int) bool {
	if r.side.work += uint32(work); r.side.work > maxWork {
		r.giveUp(r.side, OverLimit)
	}
	return r.side.phase != done
}

// passOver takes a packet that tells nothing, of which so many are let pass.
func (r *Reader) passOver(most uint32) {
	const share = maxWork / 8 * 7 // the rest is left for what may follow them
	if r.side.work += share / most; r.side.work <= share+maxWork/64 {
		return
	}
	if r.side.isMidway() {
		r.giveUp(r.side, Incomplete)
	}
	r.stop(r.side)
}
