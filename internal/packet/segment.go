package packet

import "flowprobe/internal/flow"

// Segment is the TCP or UDP part of a packet. It is valid as long as its frame.
type Segment struct {
	Data   []byte // from the header on, as far as it was captured; nil if there is none
	Length uint32 // by the IP header
	// Sequence is where the data of a LaterFragment belongs.
	Sequence uint32
	// Each is the payload of each packet, if offload merged several.
	Each    uint16
	Portion Portion
}

// Portion says how much of a packet a Segment is.
type Portion uint8

// The portions.
const (
	Whole Portion = iota
	FirstFragment
	// LaterFragment is more of a TCP packet's payload, without a header. That of a
	// tunnel's packet comes with a brief that counts nothing.
	LaterFragment
)

// sequel is what the later fragments of a TCP packet need of the first.
type sequel struct {
	packet flow.Packet
	// Offsets into the fragmented payload stand for the sequence numbers from base on, up to end.
	base uint32
	end  int
}

// notePlain sets the segments of a plain run.
func (d *Decoder) notePlain(frames []Frame, out *flow.Descriptors, n int) {
	for i := range frames {
		p, header := &out.Packets[n+i], uint32(20)
		if p.Key.Rest&flow.IsIPv6 != 0 {
			header = 40
		}
		data := frames[i].Data
		d.Segments[n+i] = Segment{Data: data[14+header : min(len(data), 14+int(p.Octets))], Length: p.Octets - header}
	}
}

// segment returns that of the packet that was just decoded.
func (d *Decoder) segment(each uint16) Segment {
	s := Segment{Data: d.found.payload, Length: uint32(d.found.length), Each: each}
	if d.found.fragments == 0 {
		return s
	}
	f, q := &d.fragments[d.found.fragments-1], d.found.sequel
	switch {
	case f.offset == 0:
		s.Portion = FirstFragment
		return s
	case q == nil || f.offset >= q.end:
		return Segment{}
	}
	length := min(f.size, q.end-f.offset)
	return Segment{Data: s.Data[:min(len(s.Data), length)], Length: uint32(length), Sequence: q.base + uint32(f.offset), Portion: LaterFragment}
}

// noteFirst keeps the sequel of a first fragment, or leaves its end 0.
func (d *Decoder) noteFirst(g *datagram, f *fragment, p *flow.Packet) {
	q, tcp := &d.sequels[g.self-1], d.found.payload
	q.end = 0
	if p.Protocol != flow.TCP || len(tcp) < 20 || d.found.fragments > 1 {
		return
	}
	at := f.room - cap(tcp)
	q.packet, q.base, q.end = *p, be32(tcp[4:])-uint32(at+int(tcp[12]>>4)*4), 1<<16
	if g.tunnel { // a checksum or padding may follow
		q.end = at + d.found.length
	}
}

// passSequel makes the ith brief of a tunnel's later fragment, and reports whether it carries anything.
func (d *Decoder) passSequel(out *flow.Descriptors, i int) bool {
	q := d.found.sequel
	if q == nil || !d.found.continues || d.Segments[i].Data == nil {
		return false
	}
	d.Interner.Pack(&q.packet, out, i)
	b := &out.Packets[i]
	b.Count, b.Octets, b.Rare = 0, 0, 1
	return true
}
