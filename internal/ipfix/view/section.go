package view

import (
	"math"

	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

// openSection reads the start of a packet, where a record has that in place of a flow key.
func (v *reading) openSection(l *layout) {
	length := uint32(math.MaxInt32)
	if v.sectionLink == packet.Ethernet && v.frameSize > 0 {
		length = v.frameSize
	}
	var p flow.Packet
	var isIP, hasTransport bool
	if !v.sectionIsOdd {
		isIP, hasTransport = packet.DecodeSection(&p, v.sectionLink, v.section[:min(uint32(len(v.section)), length)], length)
	}
	if l.has&(HasPackets|HasOctets) == 0 {
		v.counts[delta+packets], v.counts[delta+octets] = 1, uint64(p.Octets)
		v.note(HasPackets, true)
		v.note(HasOctets, isIP)
	}
	if !isIP || v.Version != 0 {
		return
	}
	p.Ingress = v.Ingress
	if p.VLANCount == 0 {
		p.VLANs, p.VLANCount = v.VLANs, v.VLANCount
	}
	v.Packet, v.icmp = p, p.DstPort
	v.Observation = flow.Observation{MACs: p.MACs, TCPFlags: p.TCPFlags, LabelBits: p.LabelBits}
	v.note(HasSrc|HasDst|HasProtocol, true)
	v.note(HasSrcPort|HasDstPort|HasICMPType|HasFlags, hasTransport)
	v.note(HasSrcMAC|HasDstMAC, v.sectionLink == packet.Ethernet)
}
