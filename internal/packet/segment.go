package packet

import "flowprobe/internal/flow"

// Segment is the TCP or UDP part of a packet. It is valid as long as its frame.
type Segment struct {
	Data   []byte // from the header on, as far as it was captured; nil if there is none
	Length uint32 // the segment's length according to the IP header
	// Sequence is the TCP sequence number of Data's first byte. It is set only for a LaterFragment.
	Sequence uint32
	// OffloadSize is the payload size of each packet, if offload merged several, and otherwise 0.
	OffloadSize uint16
	Portion     Portion
}

// Portion says how much of a packet a Segment is.
type Portion uint8

// The portions.
const (
	Whole Portion = iota
	FirstFragment
	// LaterFragment is more of a TCP packet's payload, without a header. If a tunnel's packet was fragmented, it
	// comes with a descriptor whose Count is 0, since the first fragment was counted as the whole inner packet.
	LaterFragment
)

// fragmentState is what the later fragments of a TCP packet need to know from the first.
type fragmentState struct {
	packet flow.Packet // the first fragment, as it was decoded
	// The byte at an offset into the fragmented payload has the sequence number base + offset.
	base uint32
	end  int // the offset at which TCP's data ends, at the latest; 0 if later fragments are not to be read
}

// setBareSegments sets d.Segments, from index n on, for the frames that bareRun has just decoded.
func (d *Decoder) setBareSegments(frames []Frame, out *flow.Descriptors, n int) {
	for i := range frames {
		p := &out.Packets[n+i]
		header := uint32(20)
		if p.Key.Rest&flow.IsIPv6 != 0 {
			header = 40
		}
		data := frames[i].Data
		end := min(len(data), 14+int(p.Octets))
		d.Segments[n+i] = Segment{Data: data[14+header : end], Length: p.Octets - header}
	}
}

// segment returns the Segment of the packet that the layers have just decoded. It is empty for a later fragment,
// unless that continues a TCP packet whose first fragment has come.
func (d *Decoder) segment(offloadSize uint16) Segment {
	s := Segment{Data: d.state.payload, Length: uint32(d.state.payloadLength), OffloadSize: offloadSize}
	if d.state.fragmentCount == 0 {
		return s
	}
	f := &d.fragments[d.state.fragmentCount-1]
	first := d.state.firstFragment
	switch {
	case f.offset == 0:
		s.Portion = FirstFragment
		return s
	case first == nil || f.offset >= first.end:
		return Segment{}
	}
	length := min(f.size, first.end-f.offset)
	return Segment{
		Data:     s.Data[:min(len(s.Data), length)],
		Length:   uint32(length),
		Sequence: first.base + uint32(f.offset),
		Portion:  LaterFragment,
	}
}

// saveFragmentState saves what the later fragments of a datagram need from its first fragment f, which decoded to
// p. It leaves the state's end 0 unless p is TCP and the frame has just one fragment header.
func (d *Decoder) saveFragmentState(entry *datagram, f *fragment, p *flow.Packet) {
	first := &d.fragmentStates[entry.self-1]
	tcp := d.state.payload
	first.end = 0
	if p.Protocol != flow.TCP || len(tcp) < 20 || d.state.fragmentCount > 1 {
		return
	}
	at := f.payloadCap - cap(tcp) // the TCP header's offset in the fragmented payload
	dataAt := at + int(tcp[12]>>4)*4
	first.packet = *p
	first.base = be32(tcp[4:]) - uint32(dataAt)
	first.end = 1 << 16
	if entry.isTunnel { // a checksum or padding may follow
		first.end = at + d.state.payloadLength
	}
}

// passContinuation lets the payload in a tunnel packet's later fragment be inspected, although the fragment is not
// metered. It fills descriptor i with the inner flow's key and a count of 0. It reports false, and fills nothing,
// if the current frame has no such payload.
func (d *Decoder) passContinuation(out *flow.Descriptors, i int) bool {
	first := d.state.firstFragment
	if first == nil || !d.state.isContinuation || d.Segments[i].Data == nil {
		return false
	}
	d.Interner.Pack(&first.packet, out, i)
	desc := &out.Packets[i]
	desc.Count, desc.Octets = 0, 0
	desc.Rare = 1
	return true
}
