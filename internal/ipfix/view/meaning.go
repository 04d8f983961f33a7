package view

// This file says what each element means to a flow.

import "flowprobe/internal/ipfix"

// role is the kind of thing that a field tells. Where there are several such things, a detail says which.
type role uint8

// The roles, each with the meaning of its detail.
const (
	noRole  role = iota
	address      // 0 for the source, 1 for the destination
	port         // as for address
	mac          // as for address
	protocol
	icmp // the bits by which the value is shifted left, to give the type and the code in 16 bits
	tcpFlags
	vlan  // the tag's index, from the outermost
	label // the MPLS label's index, from the top
	greKey
	teid
	segment
	ingress
	egress
	basicList    // which may hold labels, VLANs or egress interfaces
	serverName   // 0 for a name that outranks the others
	counter      // the slot: a kind of counter plus a quantity
	absoluteTime // see timeDetail
	uptime       // startTime or endTime
	beforeExport // startTime or endTime
	duration     // 0 for milliseconds, 1 for microseconds
	endReason
	flowID
	firewallEvent
	natEvent
	translation // see natAddress
	ratePart    // an index into rateElements
	selector    // an index into selectorElements
	method      // an index into methodElements
	section     // 0 for the start of a frame, 1 for the start of an IP packet
	reverseTCPFlags
	reverseTime      // see timeDetail
	reverseInterface // reverseIngress or reverseEgress
	prefixLength     // as for address
	frameSize
	sectionCheck // the greatest value with which a section can still be decoded from its start
)

// The quantities that a record may count.
const (
	packets = iota
	octets
	reversePackets
	reverseOctets
	quantities // their number
)

// The kinds of counter, in the order of preference. Each is the first of a slot for each quantity.
const (
	delta        = iota * quantities // counts since the flow's last record
	fallback                         // taken for a delta where that is missing or 0, such as initiatorOctets
	total                            // a running total since the flow's start
	counterSlots                     // the number of slots
)

// The times that a record may give.
const (
	startTime = iota
	endTime
	observationTime
	bootTime
	keptExportTime // see ExportTimeKeeper
)

// timeDetail packs one of the times that a record may give, and the field's time type, into a detail.
func timeDetail(which uint8, t ipfix.Type) uint8 {
	return which<<2 | uint8(t-ipfix.TypeDateTimeSeconds)
}

// whichTime and timeType undo timeDetail.
func whichTime(detail uint8) uint8     { return detail >> 2 }
func timeType(detail uint8) ipfix.Type { return ipfix.TypeDateTimeSeconds + ipfix.Type(detail&3) }

// meaning is what an element means to a flow. The zero value means nothing.
type meaning struct {
	role   role
	detail uint8
	has    Presence // what a record has for having the field, whatever its value
}

type meaningTable map[ipfix.ElementID]meaning

// meanings has every element that a view reads. It is not changed after the start.
var meanings = func() meaningTable {
	table := meaningTable{}
	table.addKeys()
	table.addCounters()
	table.addTimes()
	table.addSampling()
	table.addTranslation()
	return table
}()

func (m meaningTable) add(role role, detail uint8, has Presence, ids ...ipfix.ElementID) {
	for _, id := range ids {
		m[id] = meaning{role, detail, has}
	}
}

// certPEN is the enterprise number of CERT, whose elements YAF and the probe export.
const certPEN = 6871

// addKeys adds the elements that say who talked, and by which way.
func (m meaningTable) addKeys() {
	m.add(address, 0, 0, ipfix.SourceIPv4Address, ipfix.SourceIPv6Address)
	m.add(address, 1, 0, ipfix.DestinationIPv4Address, ipfix.DestinationIPv6Address)
	m.add(noRole, 0, hasSrcPrefix, ipfix.SourceIPv4Prefix, ipfix.SourceIPv6Prefix)
	m.add(noRole, 0, hasDstPrefix, ipfix.DestinationIPv4Prefix, ipfix.DestinationIPv6Prefix)
	m.add(prefixLength, 0, hasSrcLength, ipfix.SourceIPv4PrefixLength, ipfix.SourceIPv6PrefixLength)
	m.add(prefixLength, 1, hasDstLength, ipfix.DestinationIPv4PrefixLength, ipfix.DestinationIPv6PrefixLength)
	m.add(port, 0, HasSrcPort, ipfix.SourceTransportPort, ipfix.UDPSourcePort, ipfix.TCPSourcePort)
	m.add(port, 1, HasDstPort, ipfix.DestinationTransportPort, ipfix.UDPDestinationPort, ipfix.TCPDestinationPort)
	m.add(mac, 0, 0, ipfix.SourceMacAddress, ipfix.PostSourceMacAddress)
	m.add(mac, 1, 0, ipfix.DestinationMacAddress, ipfix.PostDestinationMacAddress)
	m.add(protocol, 0, HasProtocol, ipfix.ProtocolIdentifier)
	m.add(icmp, 0, HasICMPType, ipfix.ICMPTypeCodeIPv4, ipfix.ICMPTypeCodeIPv6)
	m.add(icmp, 0, 0, ipfix.ICMPCodeIPv4, ipfix.ICMPCodeIPv6)
	m.add(icmp, 8, HasICMPType, ipfix.ICMPTypeIPv4, ipfix.ICMPTypeIPv6)
	m.add(tcpFlags, 0, HasFlags, ipfix.TCPControlBits)
	m.add(vlan, 0, 0, ipfix.VLANId, ipfix.Dot1qVlanId)
	m.add(vlan, 1, 0, ipfix.Dot1qCustomerVlanId)
	for i := range uint8(labelElements) {
		m.add(label, i, 0, ipfix.MPLSTopLabelStackSection+ipfix.ElementID(i))
	}
	m.add(greKey, 0, 0, ipfix.GreKey)
	m.add(teid, 0, 0, ipfix.GtpuTEid)
	m.add(segment, 0, 0, ipfix.Layer2SegmentId)
	m.add(ingress, 0, HasIngress, ipfix.IngressInterface)
	m.add(egress, 0, 0, ipfix.EgressInterface)
	m.add(reverseTCPFlags, 0, 0, ipfix.TCPControlBits.Reverse())
	m.add(reverseInterface, reverseIngress, 0, ipfix.IngressInterface.Reverse())
	m.add(reverseInterface, reverseEgress, 0, ipfix.EgressInterface.Reverse())
	m.add(basicList, 0, 0, ipfix.BasicList)
	sslServerName, dnsName := ipfix.EnterpriseID(certPEN, 294), ipfix.EnterpriseID(certPEN, 179)
	m.add(serverName, 0, 0, sslServerName)
	m.add(serverName, 1, 0, dnsName, ipfix.HttpRequestHost)
	m.add(flowID, 0, hasIdentity, ipfix.FlowId)
}

func (m meaningTable) addCounters() {
	add := func(quantity uint8, deltaID, totalID ipfix.ElementID, fallbackIDs ...ipfix.ElementID) {
		has := HasPackets << quantity
		m.add(counter, delta+quantity, has, deltaID)
		m.add(counter, total+quantity, has, totalID)
		m.add(counter, fallback+quantity, has, fallbackIDs...)
	}
	add(packets, ipfix.PacketDeltaCount, ipfix.PacketTotalCount, ipfix.InitiatorPackets, ipfix.PostPacketDeltaCount)
	add(octets, ipfix.OctetDeltaCount, ipfix.OctetTotalCount, ipfix.InitiatorOctets, ipfix.PostOctetDeltaCount)
	add(reversePackets, ipfix.PacketDeltaCount.Reverse(), ipfix.PacketTotalCount.Reverse(),
		ipfix.ResponderPackets, ipfix.PostPacketDeltaCount.Reverse())
	add(reverseOctets, ipfix.OctetDeltaCount.Reverse(), ipfix.OctetTotalCount.Reverse(),
		ipfix.ResponderOctets, ipfix.PostOctetDeltaCount.Reverse())
}

// addTimes adds the elements that say when a flow began and ended, and whether it has ended.
func (m meaningTable) addTimes() {
	// IANA numbers the elements of each precision, from seconds to nanoseconds, in the order of the types.
	for precision := range ipfix.ElementID(4) {
		t := ipfix.TypeDateTimeSeconds + ipfix.Type(precision)
		start, end := ipfix.FlowStartSeconds+2*precision, ipfix.FlowEndSeconds+2*precision
		m.add(absoluteTime, timeDetail(startTime, t), 0, start)
		m.add(absoluteTime, timeDetail(endTime, t), 0, end)
		m.add(reverseTime, timeDetail(startTime, t), 0, start.Reverse())
		m.add(reverseTime, timeDetail(endTime, t), 0, end.Reverse())
		m.add(absoluteTime, timeDetail(observationTime, t), 0, ipfix.ObservationTimeSeconds+precision)
	}
	m.add(absoluteTime, timeDetail(bootTime, ipfix.TypeDateTimeMilliseconds), 0, ipfix.SystemInitTimeMilliseconds)
	m.add(absoluteTime, timeDetail(keptExportTime, ipfix.TypeDateTimeSeconds), 0, ipfix.MaxExportSeconds)
	m.add(uptime, startTime, 0, ipfix.FlowStartSysUpTime)
	m.add(uptime, endTime, 0, ipfix.FlowEndSysUpTime)
	m.add(beforeExport, startTime, 0, ipfix.FlowStartDeltaMicroseconds)
	m.add(beforeExport, endTime, 0, ipfix.FlowEndDeltaMicroseconds)
	m.add(duration, 0, HasDuration, ipfix.FlowDurationMilliseconds)
	m.add(duration, 1, HasDuration, ipfix.FlowDurationMicroseconds)
	m.add(endReason, 0, 0, ipfix.FlowEndReason)
}

// addSampling adds the elements of sampling rates and of sampled packets (RFC 5476).
func (m meaningTable) addSampling() {
	for part, id := range rateElements {
		m.add(ratePart, uint8(part), 0, id)
	}
	for index, id := range methodElements {
		m.add(method, uint8(index), 0, id)
	}
	for kind, id := range selectorElements {
		if id != ipfix.IngressInterface { // it has a role of its own
			m.add(selector, uint8(kind), 0, id)
		}
	}
	m.add(section, 0, 0, ipfix.DataLinkFrameSection, ipfix.Layer2packetSectionData)
	m.add(section, 1, 0, ipfix.IPHeaderPacketSection)
	m.add(frameSize, 0, 0, ipfix.DataLinkFrameSize)
	m.add(sectionCheck, 0, 0, ipfix.SectionOffset, ipfix.Layer2packetSectionOffset)
	m.add(sectionCheck, 1, 0, ipfix.DataLinkFrameType) // 1 is Ethernet
}
