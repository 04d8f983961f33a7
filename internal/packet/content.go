package packet

import "flowprobe/internal/flow"

// Content is the payload of a frame's innermost IP packet.
type Content struct {
	flow.Tuple
	Data []byte // as far as it was captured
	// Of a fragment:
	ID     uint32
	Offset int
	More   bool
}

// NewContentDecoder returns a Decoder that is good only for Content, and has no tables to clear.
func NewContentDecoder(decap Decap) *Decoder {
	return &Decoder{cfg: Config{Decap: decap}, tunnelPorts: TunnelPorts{}.Table(decap)}
}

// Content decodes a frame without counting it. The result lies in f.Data.
func (d *Decoder) Content(f *Frame) (Content, bool) {
	var p flow.Packet
	d.found, d.attempts = findings{}, 0
	if d.link(&p, f) != Metered {
		return Content{}, false
	}
	payload := Content{Tuple: p.Tuple, Data: d.found.payload}
	if d.inFragment() {
		piece := d.fragments[d.found.fragments-1].piece
		payload.ID, payload.Offset, payload.More = piece.id, piece.offset, piece.more
	}
	return payload, true
}
