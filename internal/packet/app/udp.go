package app

import (
	"cmp"

	"flowprobe/internal/packet"
)

func (r *Reader) udp(segment *packet.Segment) {
	const header = 8
	if len(segment.Data) < header || segment.Length <= header {
		return
	}
	data, length := segment.Data[header:], int(segment.Length)-header
	if own := int(be.Uint16(segment.Data[4:])) - header; segment.Each == 0 && own >= 0 { // it tells of the other fragments too
		data, length = data[:min(len(data), own)], own
	}
	s, isDNS := r.side, r.isOnDNSPort()
	switch {
	case !isDNS && !r.wants.Has(QUIC):
		s.phase = done
	case !isDNS && len(data) > 0 && data[0]&0x80 == 0 && segment.Each == 0: // a short header, or no QUIC at all
		r.passOver(maxUnknown)
	case r.share.begin():
		for each := cmp.Or(int(segment.Each), length); length > 0 && s.phase != done; length -= each {
			datagram := data[:min(len(data), each)]
			if data = data[len(datagram):]; isDNS {
				r.readDNS(datagram, len(datagram) < min(each, length))
			} else {
				r.readQUIC(datagram)
			}
		}
		r.share.end()
	case isDNS:
		r.Counts.GivenUp[NoTime]++
		r.dropQuestion()
	default:
		r.skipQUIC(data)
	}
}
