// Package app reads application metadata out of the first packets of flows: TLS and QUIC hellos, DNS messages, HTTP
// headers, SSH banners, and the round-trip time of TCP's handshake.
//
// A Reader sits beside one shard of the flow cache, and keeps the state of each flow under the cache's id for it.
// That state is called a side, since a flow is one direction of a connection.
//
// The input is untrusted. After New, a Reader allocates nothing. When memory, a side's work limit or the worker's
// time runs out, it gives up on the side and counts the cause.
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
	// MaxMessage is the size of the longest hello or line of text, and how much of a DNS message is read.
	MaxMessage = 16 << 10
	// maxWork is the most that one side may cost, in bytes that are examined.
	maxWork = 8 << 20
	// packetWork is the fixed cost of a TCP segment or a QUIC packet, in the same unit.
	packetWork = 64
	// maxUnknown is how many segments or datagrams of an unknown protocol may come before a known one.
	maxUnknown = 16
	// maxEmpty is how many TCP segments without payload may come before a message, if no SYN was seen.
	maxEmpty = 64
)

// Flows is what a Reader needs of the flow cache. The id 0 stands for no flow.
type Flows interface {
	// Numbers returns one more than the highest id that a flow can have.
	Numbers() int
	// Opposite returns the flow that runs in the other direction, whether or not the two share records.
	Opposite(id uint32) uint32
	// Partner returns the flow that shares its records with flow id, as the other half of a biflow.
	Partner(id uint32) uint32
	// Cut ends the flow's current record, so that the packet being inspected starts the next.
	Cut(id uint32, reason flow.EndReason)
}

// Config sets up a Reader.
type Config struct {
	Protocols Protocols // the protocols to read
	// Clock returns a time in nanoseconds. If it is set, the Reader takes at most TimeShare of that time.
	Clock func() int64
}

// phase says what a side expects next. hasPartialMessage relies on the order of the values.
type phase uint8

const (
	seeking    phase = iota // looking for the start of a message
	inHello                 // inside a TLS hello
	inHeaders               // inside the headers of an HTTP request
	inInitials              // collecting a hello from QUIC Initial packets
	inDNS                   // in a TCP stream of DNS messages
	done                    // nothing more is read, unless a SYN starts a new connection
)

// flags record what a side has seen so far.
type flags uint16

const (
	isClient flags = 1 << iota // it sent a SYN or a QUIC client's Initial
	isServer                   // it sent a SYN-ACK
	hasData                    // it sent TCP payload
	// isMidstream says that the SYN was missed and nothing is recognized yet, so earlier bytes may still come.
	isMidstream
	isTimed    // the round trip has been measured
	hasHTTP    // it sent a request line or a status line
	hasCONNECT // its request was CONNECT, so another protocol may follow
	hasHost    // the Host header has been read
	hasAgent   // the User-Agent header has been read
	hasText    // it sent text of an unknown protocol, whose lines may quote HTTP or SSH
	hasGap     // a segment without payload has shown that bytes are missing
	// mayBeKeepAlive says that the first byte came alone, so it may be the meaningless byte of a TCP keep-alive.
	mayBeKeepAlive
	// hasUnreadDNS says that DNS messages have passed unread, so the current record must not take another's name.
	hasUnreadDNS
)

// side is the state of one direction of a connection. It fills half a cache line.
type side struct {
	timeOrRTT int64  // the time of its SYN; with isTimed, the round trip in milliseconds
	clientISN uint32 // the client's initial sequence number, according to this side's SYN or SYN-ACK
	next      uint32 // the first sequence number that is not yet read
	values    valueList
	fields    flow.AppFields // the fields whose values go on its next record
	buffer    uint16         // its reassembly buffer in bufferPool.all, or 0
	flags     flags
	phase     phase
	work      workCounter // the cost so far; up to maxWork
}

// is reports whether the side has any of the flags f.
func (s *side) is(f flags) bool { return s.flags&f != 0 }

type bitSet []uint64

func (b bitSet) add(n uint32)      { b[n/64] |= 1 << (n % 64) }
func (b bitSet) remove(n uint32)   { b[n/64] &^= 1 << (n % 64) }
func (b bitSet) has(n uint32) bool { return b[n/64]>>(n%64)&1 != 0 }

// current describes the packet that Inspect is reading. Most methods of Reader act on its side.
type current struct {
	id          uint32
	side        *side
	descriptor  *flow.Descriptor
	hadQuestion bool // a DNS message in the packet has already chosen the record that it counts in
	isFull      bool // a value found no room in the store, so the packet's further values are dropped too
	isRewound   bool // the packet has moved its side's read position, so some bytes may be read again
}

// Reader extracts application metadata from packets, as a flowcache.Inspector. It belongs to the goroutine that owns
// the cache, which must Close it. It keeps no reference to a frame after Inspect.
type Reader struct {
	Counts Counts
	// Segments has the segment of each descriptor that the cache is given, at the same index. The owner sets it.
	Segments []packet.Segment
	// Yields is set by the owner while the worker is overloaded. Flows are then given up at their next packet.
	Yields bool

	wants Protocols
	flows Flows
	sides []side // indexed by flow id; sides[0] stands for a flow that does not exist
	// mayHaveValues has a bit for each side that may have values. Unlike the sides, it stays in the CPU's caches,
	// which matters when a million flows without metadata reach the active timeout together.
	mayHaveValues bitSet
	store         store
	buffers       bufferPool
	budget        timeBudget
	memory        arena.Arena // backs sides, mayHaveValues, store and buffers

	current
	unmatchedReplyAt int64 // the time of the latest SYN-ACK whose SYN had not been seen

	// The rest is scratch space, whose content matters only during one call.
	opener        initial.Opener
	keys          initial.Keys // derived from a packet that they have yet to open
	hello         hello
	fingerprinter fingerprinter
	joined        [MaxMessage + 4]byte                 // a hello without its records' headers, or a value made of parts
	gathered      [window]byte                         // buffered bytes that span several pages
	text          [2][flow.MaxValue + 2*maxEscape]byte // escaped text: any value, and a DNS name
	loaded        [2][flow.MaxMetadata]byte            // the values of two sides, copied out of the store
}

// New returns a Reader for the flows of a cache. It maps all the memory that the Reader will use, and fails only if
// that is not available.
func New(cfg Config, flows Flows) (*Reader, error) {
	r := &Reader{wants: cfg.Protocols, flows: flows, budget: timeBudget{clock: cfg.Clock, credit: maxCredit}}
	r.Counts.Wanted = cfg.Protocols
	r.opener.Init()
	r.sides = arena.Make[side](&r.memory, flows.Numbers())
	r.mayHaveValues = arena.Make[uint64](&r.memory, flows.Numbers()/64+1)
	r.store.chunks = arena.Make[chunk](&r.memory, chunksFor(flows.Numbers()))
	r.buffers.all = arena.Make[buffer](&r.memory, 1+maxPages)
	r.buffers.pages = arena.Make[page](&r.memory, 1+maxPages)
	if err := r.memory.Err; err != nil {
		r.Close()
		return nil, fmt.Errorf("make room for application metadata: %w (lower --max-flows)", err)
	}
	return r, nil
}

// Close releases the Reader's memory.
func (r *Reader) Close() { r.memory.Free() }

// Inspect reads packet i of the current batch, which belongs to flow id. It reports whether the Reader wants the
// flow's further packets. It may end the flow's record first, by Flows.Cut.
func (r *Reader) Inspect(id uint32, i int, p *flow.Descriptor) (wantsMore bool) {
	s := &r.sides[id]
	r.current = current{id: id, side: s, descriptor: p}
	switch protocol := p.Key.Protocol(); {
	case s.phase == done && p.TCPFlags&flow.SYN == 0:
	case r.Yields && (protocol == flow.TCP || protocol == flow.UDP):
		r.yield(&r.Segments[i])
	case protocol == flow.TCP:
		r.readTCP(&r.Segments[i])
	case protocol == flow.UDP:
		r.readUDP(&r.Segments[i])
	default:
		s.phase = done
	}
	if s.fields != 0 {
		r.mayHaveValues.add(id)
	}
	return s.phase != done
}

// yield skips a TCP or UDP packet under overload. Its side is given up, so that the cache counts the flow's further
// packets without calling Inspect. Only DNS over UDP is read again later, since each of its messages stands alone.
func (r *Reader) yield(segment *packet.Segment) {
	s := r.side
	switch isTCP := r.descriptor.Key.Protocol() == flow.TCP; {
	case isTCP:
		// A new connection on the same ports must not keep the last one's metadata.
		if r.descriptor.TCPFlags&flow.SYN != 0 && *s != (side{}) {
			r.readTCP(segment)
		}
		r.giveUp(s, Overload)
	case r.isOnDNSPort():
		r.Counts.GivenUp[Overload]++
		r.skipQuestion()
	case r.wants.Has(QUIC):
		r.giveUp(s, Overload)
	default:
		r.stop(s)
	}
}

// Prefetch starts loading a flow's side into the CPU's cache.
func (r *Reader) Prefetch(id uint32) { prefetch.One(&r.sides[id]) }

// MoveValues moves the values of flow id to flow to, which reports them and is never inspected.
func (r *Reader) MoveValues(id, to uint32) {
	s := &r.sides[id]
	r.sides[to] = side{timeOrRTT: s.timeOrRTT, values: s.values, fields: s.fields, phase: done}
	r.mayHaveValues.add(to)
	s.values, s.fields = 0, 0
}

// Forget frees the state of a flow that leaves the cache. An unfinished message counts as Incomplete, unless isCopy
// says that the flow's packets are counted in another flow.
func (r *Reader) Forget(id uint32, isCopy bool) {
	s := &r.sides[id]
	if s.hasPartialMessage() && !isCopy {
		r.Counts.GivenUp[Incomplete]++
	}
	r.releaseBuffer(s)
	r.store.free(&s.values)
	r.mayHaveValues.remove(id)
	*s = side{}
}

// hasPartialMessage reports whether a side has begun a message, or lacks bytes in which one may begin.
func (s *side) hasPartialMessage() bool {
	return s.phase >= inHello && s.phase <= inInitials ||
		s.phase == seeking && s.is(hasGap) ||
		s.buffer != 0 && (s.phase == inDNS || !s.is(isMidstream))
}

// ports returns the ports of the current packet.
func (r *Reader) ports() (src, dst uint16) {
	return uint16(r.descriptor.Key.Rest >> 48), uint16(r.descriptor.Key.Rest >> 32)
}

// opposite returns the other direction of the current side, or an empty side if the cache has no such flow.
func (r *Reader) opposite() *side { return &r.sides[r.flows.Opposite(r.id)] }

// stop ends the reading of a side, and frees its buffer. Its values stay.
func (r *Reader) stop(s *side) {
	s.phase = done
	r.releaseBuffer(s)
}

// giveUp stops a side, and counts the cause unless the side had stopped already.
func (r *Reader) giveUp(s *side, cause Cause) {
	if s.phase == inDNS { // or else its name would be repeated on the records of later questions
		s.flags |= hasUnreadDNS
	}
	if s.phase != done {
		r.Counts.GivenUp[cause]++
	}
	r.stop(s)
}

// chargeWork adds to the current side's work, and gives up beyond maxWork. It reports whether the side is still
// being read.
func (r *Reader) chargeWork(work int) bool {
	if r.side.work.add(uint32(work)) > maxWork {
		r.giveUp(r.side, OverLimit)
	}
	return r.side.phase != done
}

// skipPacket charges the current side for a packet that starts no known message. The charge is such that the side
// stops after about limit packets of that kind.
func (r *Reader) skipPacket(limit uint32) {
	const allowance = maxWork / 8 * 7 // the rest is left for a message that follows them
	if r.side.work.add(allowance/limit) <= allowance+maxWork/64 {
		return
	}
	if r.side.hasPartialMessage() {
		r.giveUp(r.side, Incomplete)
	}
	r.stop(r.side)
}
