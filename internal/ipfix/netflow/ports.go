package netflow

import (
	"hash/maphash"
	"net/netip"

	"flowprobe/internal/ipfix"
)

const (
	// maxRemembered is the most ports and templates that Ports knows. Past it, it starts afresh.
	maxRemembered = 1 << 18
	// sameBoot is how near, in milliseconds, the boot times of one exporter's ports are.
	sameBoot = 60_000
)

// Ports finds the stream of a v9 packet. An address and a source id name it
// (RFC 3954, 5.1), so an exporter may use many ports. But two programs on one
// host often have the same id. A port therefore gets a stream of its own if it
// has another boot time, contradicts a template, or repeats one out of sequence. The zero value is ready.
type Ports struct {
	streams    map[source]*stream // by each port, and the latest by port 0
	remembered int
	seed       maphash.Seed
}

type source struct {
	from netip.AddrPort
	id   uint32
}

type stream struct {
	first   netip.AddrPort
	boot    int64
	next    uint32 // sequence number
	layouts map[uint16]layout
}

type layout struct {
	hash uint64
	port uint16 // that told it
}

// First returns the sender that the stream of a checked packet began with.
func (p *Ports) First(from netip.AddrPort, packet []byte) netip.AddrPort {
	if packet[1] != V9 {
		return from
	}
	if p.streams == nil || p.remembered > maxRemembered {
		*p = Ports{streams: map[source]*stream{}, seed: maphash.MakeSeed()}
	}
	id, sequence, next := Numbering(packet)
	port, host, boot := source{from, id}, source{netip.AddrPortFrom(from.Addr(), 0), id}, bootOf(packet)
	s, layouts := p.streams[port], p.layoutsIn(packet, from.Port())
	if s == nil {
		p.remembered++
		if latest := p.streams[host]; latest != nil && max(boot-latest.boot, latest.boot-boot) <= sameBoot {
			s = latest
		}
	}
	if s == nil || s.first != from && s.contradicts(layouts, sequence == s.next) {
		s = &stream{first: from, layouts: map[uint16]layout{}}
		p.streams[host] = s
	}
	p.remembered -= len(s.layouts)
	for id, l := range layouts {
		s.layouts[id] = l
	}
	p.streams[port], p.remembered, s.boot, s.next = s, p.remembered+len(s.layouts), boot, next
	return s.first
}

func (s *stream) contradicts(layouts map[uint16]layout, follows bool) bool {
	for id, l := range layouts {
		if old, ok := s.layouts[id]; ok && old.port != l.port && (old.hash != l.hash || !follows) {
			return true
		}
	}
	return false
}

func (p *Ports) layoutsIn(packet []byte, port uint16) (layouts map[uint16]layout) {
	for id, content := range ipfix.Sets(packet[HeaderLength-ipfix.HeaderLength:]) {
		if id >= ipfix.MinTemplateID {
			continue
		}
		templates, _ := parseTemplates(id == 1, content) // Translate tells
		for _, t := range templates {
			if layouts == nil {
				layouts = map[uint16]layout{}
			}
			layouts[t.ID] = layout{maphash.Bytes(p.seed, t.Append(nil)), port}
		}
	}
	return layouts
}
