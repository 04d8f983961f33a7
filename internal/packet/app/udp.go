package app

import (
	"cmp"

	"flowprobe/internal/packet"
)

// readUDP reads the current packet as DNS if it has that port, and otherwise as QUIC. A packet that offload merged
// is read as its separate datagrams.
func (r *Reader) readUDP(segment *packet.Segment) {
	const header = 8
	if len(segment.Data) < header || segment.Length <= header {
		return
	}
	data, length := segment.Data[header:], int(segment.Length)-header
	// UDP's own length field is preferred to IP's, since it includes the datagram's other fragments.
	if own := int(be.Uint16(segment.Data[4:])) - header; segment.OffloadSize == 0 && own >= 0 {
		data, length = data[:min(len(data), own)], own
	}
	s := r.side
	isDNS := r.isOnDNSPort()
	switch {
	case !isDNS && !r.wants.Has(QUIC):
		s.phase = done
	case !isDNS && len(data) > 0 && data[0]&0x80 == 0 && segment.OffloadSize == 0: // no QUIC long header
		r.skipPacket(maxUnknown)
	case r.budget.begin():
		for each := cmp.Or(int(segment.OffloadSize), length); length > 0 && s.phase != done; length -= each {
			datagram := data[:min(len(data), each)]
			data = data[len(datagram):]
			if isDNS {
				r.readDNS(datagram, len(datagram) < min(each, length))
			} else {
				r.readQUIC(datagram)
			}
		}
		r.budget.end()
	case isDNS:
		r.Counts.GivenUp[NoTime]++
		r.skipQuestion()
	default:
		r.skipQUIC(data)
	}
}
