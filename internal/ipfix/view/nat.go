package view

// This file reads what NATs and firewalls say: translations (RFC 8158) and events.

import (
	"cmp"
	"net/netip"
	"strconv"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Translation is a flow's addresses and ports after a NAT. A zero is no value, since exporters fill unused
// fields with zeros.
type Translation struct {
	Addrs [flow.Sides]netip.Addr
	Ports [flow.Sides]uint16
	// Block is the ports that the NAT has set aside for the source.
	Block PortBlock

	mirrored *Translation // storage for the translation of the reply
}

// PortBlock is a range of ports, as a record gives it. First is 0 if there is none.
type PortBlock struct {
	First             uint16
	last, step, count uint16
}

// Step returns the distance between the block's ports.
func (b PortBlock) Step() uint16 { return max(b.step, 1) }

// Last returns the block's highest port.
func (b PortBlock) Last() uint16 {
	byCount := uint64(b.First) + uint64(max(b.count, 1)-1)*uint64(b.Step())
	end := max(b.First, cmp.Or(b.last, uint16(min(byCount, 0xffff))))
	return end - (end-b.First)%b.Step()
}

// HasPortIn reports whether any port of the block lies from low to high.
func (b PortBlock) HasPortIn(low, high uint16) bool {
	step := int(b.Step())
	steps := (max(int(low)-int(b.First), 0) + step - 1) / step
	return b.First != 0 && int(b.First)+steps*step <= int(min(high, b.Last()))
}

// The details of the role translation. Those of addresses and ports are followed by the destination's.
const (
	natAddress = iota * 2
	natPort
	blockFirst
	blockLast
	blockStep
	blockCount
)

// ciscoASA returns the element under which a field type of Cisco's ASA, before version 9, is stored.
func ciscoASA(fieldType uint16) ipfix.ElementID { return ipfix.EnterpriseID(1<<32-1, fieldType-1<<15) }

func (m meaningTable) addTranslation() {
	m.add(translation, natAddress, 0, ipfix.PostNATSourceIPv4Address, ipfix.PostNATSourceIPv6Address, ciscoASA(40001))
	m.add(translation, natAddress+1, 0,
		ipfix.PostNATDestinationIPv4Address, ipfix.PostNATDestinationIPv6Address, ciscoASA(40002))
	m.add(translation, natPort, 0, ipfix.PostNAPTSourceTransportPort, ciscoASA(40003))
	m.add(translation, natPort+1, 0, ipfix.PostNAPTDestinationTransportPort, ciscoASA(40004))
	m.add(translation, blockFirst, 0, ipfix.PortRangeStart)
	m.add(translation, blockLast, 0, ipfix.PortRangeEnd)
	m.add(translation, blockStep, 0, ipfix.PortRangeStepSize)
	m.add(translation, blockCount, 0, ipfix.PortRangeNumPorts)
	m.add(natEvent, 0, 0, ipfix.NatEvent)
	m.add(firewallEvent, 0, 0, ipfix.FirewallEvent, ciscoASA(40005))
}

// takeTranslation takes a field of the role translation. Its value is b, and n as an integer.
func (v *scratch) takeTranslation(detail uint8, b []byte, n uint64) {
	addr, isAddress := netip.AddrFromSlice(b)
	if detail < natPort && (!isAddress || addr.IsUnspecified()) || detail >= natPort && n == 0 {
		return
	}
	if v.NAT == nil {
		v.NAT = &v.translations[0]
		*v.NAT = Translation{mirrored: &v.translations[1]}
	}
	switch side := detail % 2; detail - side {
	case natAddress:
		v.NAT.Addrs[side] = addr
	case natPort:
		v.NAT.Ports[side] = uint16(n)
	case blockFirst:
		v.NAT.Block.First = uint16(n)
	case blockLast:
		v.NAT.Block.last = uint16(n)
	case blockStep:
		v.NAT.Block.step = uint16(n)
	case blockCount:
		v.NAT.Block.count = uint16(n)
	}
}

// ofReply returns the translation of the reverse direction, in which the ends have changed places. t may be nil.
func (t *Translation) ofReply() *Translation {
	if t == nil {
		return nil
	}
	*t.mirrored = Translation{
		Addrs:    [flow.Sides]netip.Addr{t.Addrs[1], t.Addrs[0]},
		Ports:    [flow.Sides]uint16{t.Ports[1], t.Ports[0]},
		Block:    t.Block,
		mirrored: t,
	}
	return t.mirrored
}

// Event is what a NAT or a firewall has done: a value of firewallEvent, or natEvents plus a value of natEvent. It is 0
// for a record without an event.
type Event uint16

// The events of a firewall.
const (
	FlowCreated Event = 1 + iota
	FlowDeleted
	FlowDenied
	FlowAlert
	FlowUpdated

	natEvents Event = 1 << 8
)

// EventNames has the name of each event that IANA has registered. A name is one word, so that a filter can give it.
var EventNames = map[Event]string{
	FlowCreated: "created", FlowDeleted: "deleted", FlowDenied: "denied", FlowAlert: "alert", FlowUpdated: "updated",

	natEvents + 1:  "nat-created",
	natEvents + 2:  "nat-deleted",
	natEvents + 3:  "nat-addresses-exhausted",
	natEvents + 4:  "nat44-session-created",
	natEvents + 5:  "nat44-session-deleted",
	natEvents + 6:  "nat64-session-created",
	natEvents + 7:  "nat64-session-deleted",
	natEvents + 8:  "nat44-bib-created",
	natEvents + 9:  "nat44-bib-deleted",
	natEvents + 10: "nat64-bib-created",
	natEvents + 11: "nat64-bib-deleted",
	natEvents + 12: "nat-ports-exhausted",
	natEvents + 13: "nat-quota-exceeded",
	natEvents + 14: "address-binding-created",
	natEvents + 15: "address-binding-deleted",
	natEvents + 16: "port-block-allocated",
	natEvents + 17: "port-block-released",
	natEvents + 18: "nat-threshold-reached",
}

// IsFirewalls reports whether e is a value of firewallEvent.
func (e Event) IsFirewalls() bool { return e != 0 && e < natEvents }

// String returns the event's name, or for an unregistered event its kind and number. It returns "" for 0.
func (e Event) String() string {
	switch name := EventNames[e]; {
	case name != "" || e == 0:
		return name
	case e > natEvents:
		return "nat-" + strconv.Itoa(int(e-natEvents))
	}
	return "firewall-" + strconv.Itoa(int(e))
}

// takeEvent takes a field of the role natEvent or firewallEvent. The firewall's event outranks the NAT's, since it
// also says what the record's counts mean.
func (v *scratch) takeEvent(role role, code uint8) {
	switch {
	case code == 0:
	case role == firewallEvent:
		v.Event = Event(code)
		v.setPresence(HasEnded, v.Event == FlowDeleted || v.Event == FlowDenied)
	case v.Event == 0:
		v.Event = natEvents + Event(code)
	}
}
