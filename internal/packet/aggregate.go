package packet

import "flowprobe/internal/flow"

// MaxSubframes is the most packets in an 802.11 aggregate (A-MSDU) that is opened.
const MaxSubframes = 64

const subframeHeader = 14 // two addresses and a length

// aggregate is what the subframes of the current frame share.
type aggregate struct {
	packet  flow.Packet      // what was decoded from the headers around the subframes
	depth   uint8            // the number of tunnels around the subframes
	scratch flow.Descriptors // takes the descriptors of further subframes, which have no slot in the batch
}

// subframeAt returns the end of the first subframe in b, and the start of the next.
func subframeAt(b []byte) (end, next int) {
	end = subframeHeader + int(be16(b[12:]))
	return end, (end + 3) &^ 3
}

// capturedSubframes returns an aggregate without whatever follows its last subframe. It returns nil unless the
// headers of every subframe were captured, since opening it would lose the packets that were cut off.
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

// subframe decodes one subframe of an aggregate: two addresses, a length and an LLC header.
func (d *Decoder) subframe(p *flow.Packet, b []byte, wire int) Fate {
	(*flow.MACs)(b).CopyTo(&p.MACs)
	return d.etherType(p, maxLengthField, b[subframeHeader:], wire-subframeHeader)
}

// firstSubframe decodes an aggregate up to its first IP packet. It leaves the remaining subframes in
// d.state.subframes, for furtherSubframes.
func (d *Decoder) firstSubframe(p *flow.Packet, b []byte, wire int) Fate {
	if d.state.subframes != nil || d.state.fragmentCount > 0 { // a nested or a fragmented aggregate
		return NotIP
	}
	d.aggregate.packet = *p
	d.aggregate.depth = d.state.depth
	for b = capturedSubframes(b, wire); len(b) > 0; {
		subframe := b
		end, next := subframeAt(b)
		b = skip(b, next)
		d.state.subframes = b
		if d.open(p, (*Decoder).subframe, subframe[:min(end, len(subframe))], end) {
			return Metered
		}
	}
	return NotIP
}

// furtherSubframes decodes the subframes that firstSubframe left, and gives each a fate as if it were a frame.
// Those to be metered join the released packets. It overwrites p.
func (d *Decoder) furtherSubframes(p *flow.Packet) {
	for b := d.state.subframes; len(b) > 0; {
		end, next := subframeAt(b)
		*p = d.aggregate.packet
		d.attempts = 0
		d.state = frameState{depth: d.aggregate.depth, subframes: b}
		d.Counts.Split++
		fate := d.subframe(p, b[:min(end, len(b))], end)
		if d.account(p, fate, &d.aggregate.scratch, 0) {
			d.appendReleased(p, d.segment(0))
		}
		b = skip(b, next)
	}
}
