package packet

import (
	"sync"

	"flowprobe/internal/flow"
)

var sectionDecoders = sync.Pool{New: func() any { return NewContentDecoder(0) }}

// DecodeSection reads the start of a frame that a router has exported (RFC 5477),
// and opens no tunnel. It reports whether p is then an IP packet, and whether
// that has its transport header.
func DecodeSection(p *flow.Packet, link LinkType, section []byte, length uint32) (isIP, isFirst bool) {
	d := sectionDecoders.Get().(*Decoder)
	defer sectionDecoders.Put(d)
	d.found, d.attempts, d.packet = findings{}, 0, flow.Packet{}
	if d.link(&d.packet, &Frame{Data: section, Length: length, LinkType: link}) != Metered {
		return false, false
	}
	*p = d.packet
	return true, !d.inFragment() || d.fragments[d.found.fragments-1].offset == 0
}
