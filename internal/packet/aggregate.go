package packet

import "flowprobe/internal/flow"

// MaxSubframes is the most packets in an 802.11 aggregate (A-MSDU) that is opened.
const MaxSubframes = 64

const subframeHeader = 14 // two addresses and a length

// aggregate is what the subframes of the current frame share.
type aggregate struct {
	packet flow.Packet // as decoded up to them
	depth  uint8
	spare  flow.Descriptors
}

// subframeAt returns the end of the first subframe in b, and the start of the next.
func subframeAt(b []byte) (end, next int) {
	end = subframeHeader + int(be16(b[12:]))
	return end, (end + 3) &^ 3
}

// capturedSubframes cuts an aggregate off behind its last subframe. It returns nil
// unless the headers of all are there, since the others' packets would be lost.
func capturedSubframes(b []byte, wire int) []byte {
	const headers = subframeHeader + 8 + 40 + 14 // up to TCP's flags
	for at, n := 0, 0; n < MaxSubframes && at+subframeHeader <= len(b); n++ {
		end, next := subframeAt(b[at:])
		if at+end > wire || at+min(end, headers) > len(b) {
			break
		}
		if at+next+subframeHeader > wire { // at most a checksum follows
			return b[:min(at+end, len(b))]
		}
		at += next
	}
	return nil
}

func (d *Decoder) subframe(p *flow.Packet, b []byte, wire int) Fate {
	(*flow.MACs)(b).CopyTo(&p.MACs)
	return d.etherType(p, maxLengthField, b[subframeHeader:], wire-subframeHeader)
}

// firstSubframe decodes an aggregate up to its first IP packet, and leaves the rest for later.
func (d *Decoder) firstSubframe(p *flow.Packet, b []byte, wire int) Fate {
	if d.found.subframes != nil || d.found.fragments > 0 { // it is inside another, or not all here
		return NotIP
	}
	d.aggregate.packet, d.aggregate.depth = *p, d.found.depth
	for b = capturedSubframes(b, wire); len(b) > 0; {
		subframe := b
		end, next := subframeAt(b)
		b = skip(b, next)
		d.found.subframes = b
		if d.open(p, (*Decoder).subframe, subframe[:min(end, len(subframe))], end) {
			return Metered
		}
	}
	return NotIP
}

// furtherSubframes gives each of the rest a fate, as if it were a frame.
func (d *Decoder) furtherSubframes(p *flow.Packet) {
	for b := d.found.subframes; len(b) > 0; {
		end, next := subframeAt(b)
		*p, d.attempts = d.aggregate.packet, 0
		d.found = findings{depth: d.aggregate.depth, subframes: b}
		d.Counts.Split++
		if d.account(p, d.subframe(p, b[:min(end, len(b))], end), &d.aggregate.spare, 0) {
			d.setAside(p, d.segment(0))
		}
		b = skip(b, next)
	}
}
