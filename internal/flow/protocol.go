package flow

import "strconv"

// IP protocol numbers that decide what a key's ports mean.
const (
	ICMP   = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
	SCTP   = 132
)

// ProtocolNames has the usual names of some IP protocols.
var ProtocolNames = [256]string{
	ICMP: "icmp", 2: "igmp", 4: "ipip", TCP: "tcp", UDP: "udp", 41: "ipv6", 46: "rsvp", 47: "gre", 50: "esp", 51: "ah",
	ICMPv6: "icmp6", 88: "eigrp", 89: "ospf", 103: "pim", 112: "vrrp", 115: "l2tp", SCTP: "sctp",
}

// ProtocolName returns the usual name of an IP protocol, or its number.
func ProtocolName(protocol uint8) string {
	if name := ProtocolNames[protocol]; name != "" {
		return name
	}
	return strconv.Itoa(int(protocol))
}

// IsICMP reports whether DstPort holds an ICMP type and code.
func (t *Tuple) IsICMP() bool {
	return t.Protocol == ICMP && t.Version == 4 || t.Protocol == ICMPv6 && t.Version == 6
}

// HasPorts reports whether SrcPort and DstPort are ports.
func (t *Tuple) HasPorts() bool { return t.Protocol == TCP || t.Protocol == UDP || t.Protocol == SCTP }
