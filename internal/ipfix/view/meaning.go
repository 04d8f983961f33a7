package view

// This file says what each element means to a flow.

import "flowprobe/internal/ipfix"

// role is what a field tells. A detail says which of several such things.
type role uint8

const (
	noRole  role = iota
	address      // the source's, or the destination's
	port         // likewise
	mac          // likewise
	protocol
	icmp // shifted left by the detail
	tcpFlags
	vlan  // by its place
	label // likewise
	greKey
	teid
	segment
	ingress
	egress
	list
	name     // which outranks others if the detail is 0
	counter  // a counterKind times directions, plus the direction
	absolute // a time, by which it is and its precision
	uptime   // the start's, or the end's
	ago      // likewise
	duration // in microseconds if the detail is set
	endReason
	firewallEvent
	ratePart
	selector       // by its kind
	section        // of a frame, or of an IP packet
	replyTransport // the TCP flags of the other direction
	replyTime      // as absolute
	replyInterface // by which it came, or left
	prefixLength   // of the source, or of the destination
	frameSize
	sectionFault // any value above the detail makes the section no Ethernet frame's start
)

// The kinds of counter, and what each counts.
const (
	delta = iota * counted
	standIn
	total
	counters
)

const (
	packets = iota
	octets
	reversePackets
	reverseOctets
	counted
)

// The times that a record may give.
const (
	start = iota
	end
	observed
	boot
)

type meaning struct {
	role   role
	detail uint8
	has    Presence
}

var meanings = func() map[ipfix.ElementID]meaning {
	all := map[ipfix.ElementID]meaning{}
	add := func(role role, detail uint8, has Presence, ids ...ipfix.ElementID) {
		for _, id := range ids {
			all[id] = meaning{role, detail, has}
		}
	}
	add(address, 0, 0, ipfix.SourceIPv4Address, ipfix.SourceIPv6Address)
	add(address, 1, 0, ipfix.DestinationIPv4Address, ipfix.DestinationIPv6Address)
	add(noRole, 0, hasSrcPrefix, ipfix.SourceIPv4Prefix, ipfix.SourceIPv6Prefix)
	add(noRole, 0, hasDstPrefix, ipfix.DestinationIPv4Prefix, ipfix.DestinationIPv6Prefix)
	add(prefixLength, 0, hasSrcLength, ipfix.SourceIPv4PrefixLength, ipfix.SourceIPv6PrefixLength)
	add(prefixLength, 1, hasDstLength, ipfix.DestinationIPv4PrefixLength, ipfix.DestinationIPv6PrefixLength)
	add(port, 0, HasSrcPort, ipfix.SourceTransportPort, ipfix.UDPSourcePort, ipfix.TCPSourcePort)
	add(port, 1, HasDstPort, ipfix.DestinationTransportPort, ipfix.UDPDestinationPort, ipfix.TCPDestinationPort)
	add(mac, 0, 0, ipfix.SourceMacAddress, ipfix.PostSourceMacAddress)
	add(mac, 1, 0, ipfix.DestinationMacAddress, ipfix.PostDestinationMacAddress)
	add(protocol, 0, HasProtocol, ipfix.ProtocolIdentifier)
	add(icmp, 0, HasICMPType, ipfix.ICMPTypeCodeIPv4, ipfix.ICMPTypeCodeIPv6)
	add(icmp, 0, 0, ipfix.ICMPCodeIPv4, ipfix.ICMPCodeIPv6)
	add(icmp, 8, HasICMPType, ipfix.ICMPTypeIPv4, ipfix.ICMPTypeIPv6)
	add(tcpFlags, 0, HasFlags, ipfix.TCPControlBits)
	add(vlan, 0, 0, ipfix.VLANId, ipfix.Dot1qVlanId)
	add(vlan, 1, 0, ipfix.Dot1qCustomerVlanId)
	for i := range uint8(len(reading{}.stack)) {
		add(label, i, 0, ipfix.MPLSTopLabelStackSection+ipfix.ElementID(i))
	}
	add(greKey, 0, 0, ipfix.GreKey)
	add(teid, 0, 0, ipfix.GtpuTEid)
	add(segment, 0, 0, ipfix.Layer2SegmentId)
	add(ingress, 0, HasIngress, ipfix.IngressInterface)
	add(egress, 0, 0, ipfix.EgressInterface)
	add(replyTransport, 0, 0, ipfix.TCPControlBits.Reverse())
	add(replyInterface, 0, 0, ipfix.IngressInterface.Reverse())
	add(replyInterface, 1, 0, ipfix.EgressInterface.Reverse())
	add(list, 0, 0, ipfix.BasicList)
	add(name, 0, 0, ipfix.EnterpriseID(6871, 294))                        // sslServerName
	add(name, 1, 0, ipfix.EnterpriseID(6871, 179), ipfix.HttpRequestHost) // dnsName

	for what, ids := range [counted][4]ipfix.ElementID{
		{ipfix.PacketDeltaCount, ipfix.PacketTotalCount, ipfix.InitiatorPackets, ipfix.PostPacketDeltaCount},
		{ipfix.OctetDeltaCount, ipfix.OctetTotalCount, ipfix.InitiatorOctets, ipfix.PostOctetDeltaCount},
		{ipfix.PacketDeltaCount.Reverse(), ipfix.PacketTotalCount.Reverse(), ipfix.ResponderPackets, ipfix.PostPacketDeltaCount.Reverse()},
		{ipfix.OctetDeltaCount.Reverse(), ipfix.OctetTotalCount.Reverse(), ipfix.ResponderOctets, ipfix.PostOctetDeltaCount.Reverse()},
	} {
		add(counter, delta+uint8(what), HasPackets<<what, ids[0])
		add(counter, total+uint8(what), HasPackets<<what, ids[1])
		add(counter, standIn+uint8(what), HasPackets<<what, ids[2:]...)
	}

	for precision := range uint8(4) {
		n := ipfix.ElementID(precision)
		add(absolute, start<<2|precision, 0, ipfix.FlowStartSeconds+2*n)
		add(absolute, end<<2|precision, 0, ipfix.FlowEndSeconds+2*n)
		add(replyTime, start<<2|precision, 0, (ipfix.FlowStartSeconds + 2*n).Reverse())
		add(replyTime, end<<2|precision, 0, (ipfix.FlowEndSeconds + 2*n).Reverse())
		add(absolute, observed<<2|precision, 0, ipfix.ObservationTimeSeconds+n)
	}
	add(absolute, boot<<2|1, 0, ipfix.SystemInitTimeMilliseconds)
	add(uptime, start, 0, ipfix.FlowStartSysUpTime)
	add(uptime, end, 0, ipfix.FlowEndSysUpTime)
	add(ago, start, 0, ipfix.FlowStartDeltaMicroseconds)
	add(ago, end, 0, ipfix.FlowEndDeltaMicroseconds)
	add(duration, 0, HasDuration, ipfix.FlowDurationMilliseconds)
	add(duration, 1, HasDuration, ipfix.FlowDurationMicroseconds)
	add(noRole, 0, hasIdentity, ipfix.FlowId)
	add(endReason, 0, 0, ipfix.FlowEndReason)
	add(firewallEvent, 0, 0, ipfix.FirewallEvent)

	for part, id := range rateElements {
		add(ratePart, uint8(part), 0, id)
	}
	for kind, id := range selectorElements {
		if id != ipfix.IngressInterface {
			add(selector, uint8(kind), 0, id)
		}
	}
	add(section, 0, 0, ipfix.DataLinkFrameSection, ipfix.Layer2packetSectionData)
	add(section, 1, 0, ipfix.IPHeaderPacketSection)
	add(frameSize, 0, 0, ipfix.DataLinkFrameSize)
	add(sectionFault, 0, 0, ipfix.SectionOffset, ipfix.Layer2packetSectionOffset)
	add(sectionFault, 1, 0, ipfix.DataLinkFrameType)
	return all
}()
