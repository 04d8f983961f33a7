package netflow

import (
	"hash/maphash"
	"maps"
	"net/netip"

	"flowprobe/internal/ipfix"
)

const (
	// maxRemembered is the most ports and templates, together, that Ports keeps. Past it, Ports forgets them all.
	maxRemembered = 1 << 18
	// sameBoot is how far apart, in milliseconds, the boot times on two ports of one exporter may be.
	sameBoot = 60_000
)

// Ports groups the UDP source ports of NetFlow v9 senders into streams, each with its own templates. RFC 3954, 5.1,
// identifies a stream by an address and a source id, so an exporter may use many ports. But two programs on one host
// often have the same id. A port therefore gets a stream of its own if it has another boot time, defines another
// port's template differently, or repeats such a template out of sequence.
//
// The streams of an address's different source ids share a key if they have one boot time, since options of System
// scope hold for all of them.
//
// The zero value is ready. One goroutine owns it.
type Ports struct {
	streams    map[sender]*stream     // under port 0 is the latest stream of each address and source id
	latest     map[netip.Addr]*stream // the stream that each address has begun last, unless that was split off
	remembered int                    // ports and templates
	seed       maphash.Seed
}

// sender is where a packet came from, with its source id.
type sender struct {
	from netip.AddrPort
	id   uint32
}

// stream is the packets of one exporting process, on any of its ports.
type stream struct {
	first     netip.AddrPort        // the sender of its first packet
	key       netip.AddrPort        // first, or the key of another source id's stream
	boot      int64                 // as of its last packet, in milliseconds since 1970
	next      uint32                // the sequence number that is expected
	templates map[uint16]definition // by template id
}

// definition is what Ports keeps of a template.
type definition struct {
	hash uint64 // of its encoding
	port uint16 // on which it was last defined
}

// First assigns a packet to a stream, and returns the address and port of the first packet of that stream or of
// its exporter, which serve as the stream's key. The packet must have passed Check. For v5, First returns from.
func (p *Ports) First(from netip.AddrPort, packet []byte) netip.AddrPort {
	if packet[1] != V9 {
		return from
	}
	if p.streams == nil || p.remembered > maxRemembered {
		*p = Ports{streams: map[sender]*stream{}, latest: map[netip.Addr]*stream{}, seed: maphash.MakeSeed()}
	}
	id, sequence, next := Numbering(packet)
	port := sender{from, id}
	host := sender{netip.AddrPortFrom(from.Addr(), 0), id}
	boot := bootOf(packet)
	defined := p.definitionsIn(packet, from.Port())
	s := p.streams[port]
	if s == nil {
		p.remembered++
		if latest := p.streams[host]; latest.hasBoot(boot) {
			s = latest
		}
	}
	if s == nil || s.first != from && s.contradicts(defined, sequence == s.next) {
		s = &stream{first: from, key: from, templates: map[uint16]definition{}}
		if p.streams[host] == nil { // the source id is new, so its templates cannot clash with any
			if sibling := p.latest[from.Addr()]; sibling.hasBoot(boot) {
				s.key = sibling.key
			}
			p.latest[from.Addr()] = s
		}
		p.streams[host] = s
	}
	p.streams[port] = s
	p.remembered -= len(s.templates)
	maps.Copy(s.templates, defined)
	p.remembered += len(s.templates)
	s.boot = boot
	s.next = next
	return s.key
}

// hasBoot reports whether s, which may be nil, is of an exporter that booted at about the given time.
func (s *stream) hasBoot(boot int64) bool {
	return s != nil && max(boot-s.boot, s.boot-boot) <= sameBoot
}

// contradicts reports whether a packet's templates show that it is not of this stream: it redefines a template that
// another port defined, either differently or while its sequence number is not the expected one.
func (s *stream) contradicts(defined map[uint16]definition, inSequence bool) bool {
	for id, d := range defined {
		if old, ok := s.templates[id]; ok && old.port != d.port && (old.hash != d.hash || !inSequence) {
			return true
		}
	}
	return false
}

// definitionsIn returns the templates that a packet from port defines, or nil if there are none.
func (p *Ports) definitionsIn(packet []byte, port uint16) (defined map[uint16]definition) {
	// FlowSets are framed as IPFIX's sets are. ipfix.Sets skips a header, which in v9 is longer.
	for id, content := range ipfix.Sets(packet[HeaderLength-ipfix.HeaderLength:]) {
		if id >= ipfix.MinTemplateID {
			continue
		}
		templates, _ := parseTemplates(id == optionsFlowSetID, content) // Translate reports any error
		for _, t := range templates {
			if defined == nil {
				defined = map[uint16]definition{}
			}
			defined[t.ID] = definition{maphash.Bytes(p.seed, t.Append(nil)), port}
		}
	}
	return defined
}
