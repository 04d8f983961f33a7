package packet

import (
	"sync"

	"flowprobe/internal/flow"
)

var sectionDecoders = sync.Pool{New: func() any { return NewContentDecoder(0) }}

// DecodeSection decodes into p the start of a frame that a router has exported (RFC 5477), given the whole frame's
// length. It opens no tunnel. isIP reports whether there is an IP packet; if not, p is unchanged. isFirst is false
// for a later fragment, which has no transport header. Several goroutines may call it at once.
func DecodeSection(p *flow.Packet, link LinkType, section []byte, length uint32) (isIP, isFirst bool) {
	d := sectionDecoders.Get().(*Decoder)
	defer sectionDecoders.Put(d)
	d.state = frameState{}
	d.attempts = 0
	d.packet = flow.Packet{}
	if d.link(&d.packet, &Frame{Data: section, Length: length, LinkType: link}) != Metered {
		return false, false
	}
	*p = d.packet
	return true, !d.inFragment() || d.fragments[d.state.fragmentCount-1].offset == 0
}
