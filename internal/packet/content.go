package packet

import "flowprobe/internal/flow"

// Content is the payload of a frame's innermost IP packet.
type Content struct {
	flow.Tuple
	Data []byte // as far as it was captured
	// The remaining fields are zero unless the packet is a fragment.
	ID     uint32 // the identification that all fragments of the packet share
	Offset int    // where Data lies in the whole payload, in bytes
	More   bool   // further fragments follow
}

// NewContentDecoder returns a Decoder on which only Content may be called. It is cheap to make, since it lacks the
// tables that Decode needs.
func NewContentDecoder(decap Decap) *Decoder {
	return &Decoder{cfg: Config{Decap: decap}, tunnelPorts: TunnelPorts{}.Table(decap)}
}

// Content returns the payload of a frame's innermost IP packet, or false if there is no such packet. It counts
// nothing. The returned Data is a part of f.Data.
func (d *Decoder) Content(f *Frame) (Content, bool) {
	var p flow.Packet
	d.state = frameState{}
	d.attempts = 0
	if d.link(&p, f) != Metered {
		return Content{}, false
	}
	payload := Content{Tuple: p.Tuple, Data: d.state.payload}
	if d.inFragment() {
		extent := d.fragments[d.state.fragmentCount-1].extent
		payload.ID = extent.id
		payload.Offset = extent.offset
		payload.More = extent.more
	}
	return payload, true
}
