package view

import (
	"math"

	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

// openSection decodes the first bytes of a sampled packet, which a record may have in place of a flow key (RFC 5476).
// The record's own addresses and counters take precedence. Without counters, the record stands for that one packet.
func (v *scratch) openSection(p *plan) {
	length := uint32(math.MaxInt32) // of the whole packet, if it is known
	if v.sectionLinkType == packet.Ethernet && v.frameSize > 0 {
		length = v.frameSize
	}
	var sampled flow.Packet
	var isIP, hasTransport bool
	if !v.sectionIsUnusable {
		unpadded := v.section[:min(uint32(len(v.section)), length)]
		isIP, hasTransport = packet.DecodeSection(&sampled, v.sectionLinkType, unpadded, length)
	}
	if p.has&(HasPackets|HasOctets) == 0 {
		v.counts[delta+packets], v.counts[delta+octets] = 1, uint64(sampled.Octets)
		v.setPresence(HasPackets, true)
		v.setPresence(HasOctets, isIP)
	}
	if !isIP || v.Version != 0 {
		return
	}
	sampled.Ingress = v.Ingress
	if sampled.VLANCount == 0 {
		sampled.VLANs, sampled.VLANCount = v.VLANs, v.VLANCount
	}
	v.Packet = sampled
	v.icmp = sampled.DstPort
	v.Observation = flow.Observation{MACs: sampled.MACs, TCPFlags: sampled.TCPFlags, LabelBits: sampled.LabelBits}
	v.setPresence(HasSrc|HasDst|HasProtocol, true)
	v.setPresence(HasSrcPort|HasDstPort|HasICMPType|HasFlags, hasTransport)
	v.setPresence(HasSrcMAC|HasDstMAC, v.sectionLinkType == packet.Ethernet)
}
