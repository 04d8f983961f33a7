package flow

import (
	"bytes"
	"strconv"
	"strings"
	"sync"
)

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
	ICMP: "icmp", 2: "igmp", 4: "ipip", TCP: "tcp", UDP: "udp", 41: "ipv6", 46: "rsvp", 47: "gre", 50: "esp",
	51: "ah", ICMPv6: "icmp6", 88: "eigrp", 89: "ospf", 103: "pim", 112: "vrrp", 115: "l2tp", SCTP: "sctp",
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

// registry has the keywords of IANA's protocol numbers from 0 on, ten to a line. A bar separates two spellings.
const registry = `
HOPOPT,ICMP,IGMP,GGP,IPv4,ST,TCP,CBT,EGP,IGP,
BBN-RCC-MON,NVP-II,PUP,ARGUS,EMCON,XNET,CHAOS,UDP,MUX,DCN-MEAS,
HMP,PRM,XNS-IDP,TRUNK-1,TRUNK-2,LEAF-1,LEAF-2,RDP,IRTP,ISO-TP4,
NETBLT,MFE-NSP,MERIT-INP,DCCP,3PC,IDPR,XTP,DDP,IDPR-CMTP,TP++,
IL,IPv6,SDRP,IPv6-Route,IPv6-Frag,IDRP,RSVP,GRE,DSR,BNA,
ESP,AH,I-NLSP,SWIPE,NARP,Min-IPv4|MOBILE,TLSP,SKIP,IPv6-ICMP|ICMPv6,IPv6-NoNxt,
IPv6-Opts,,CFTP,,SAT-EXPAK,KRYPTOLAN,RVD,IPPC,,SAT-MON,
VISA,IPCV,CPNX,CPHB,WSN,PVP,BR-SAT-MON,SUN-ND,WB-MON,WB-EXPAK,
ISO-IP,VMTP,SECURE-VMTP,VINES,IPTM|TTP,NSFNET-IGP,DGP,TCF,EIGRP,OSPFIGP,
Sprite-RPC,LARP,MTP,AX.25,IPIP,MICP,SCC-SP,ETHERIP,ENCAP,,
GMTP,IFMP,PNNI,PIM,ARIS,SCPS,QNX,A/N,IPComp,SNP,
Compaq-Peer,IPX-in-IP,VRRP,PGM,,L2TP,DDX,IATP,STP,SRP,
UTI,SMP,SM,PTP,ISIS over IPv4|ISIS,FIRE,CRTP,CRUDP,SSCOPMCE,IPLT,
SPS,PIPE,SCTP,FC,RSVP-E2E-IGNORE,Mobility Header|Mobility-Header,UDPLite,MPLS-in-IP,manet,HIP,
Shim6,WESP,ROHC,Ethernet,AGGFRAG,NSH,Homa,BIT-EMU`

// protocolNumbers returns the protocol numbers by their names and keywords, in lower case.
var protocolNumbers = sync.OnceValue(func() map[string]uint8 {
	numbers := map[string]uint8{"reserved": 255}
	for number, keywords := range strings.Split(strings.ToLower(registry), ",") {
		for keyword := range strings.SplitSeq(strings.TrimSpace(keywords), "|") {
			numbers[keyword] = uint8(number)
		}
	}
	for number, name := range ProtocolNames {
		numbers[name] = uint8(number)
	}
	delete(numbers, "")
	return numbers
})

// ProtocolNumber parses a protocol's usual name or IANA keyword, in any case. The two conflict in one name: ipip is
// 4, as on Linux, and only IPIP in capitals is IANA's 94.
func ProtocolNumber(name string) (protocol uint8, ok bool) {
	if name == "IPIP" {
		return 94, true
	}
	protocol, ok = protocolNumbers()[strings.TrimSuffix(strings.ToLower(name), " (deprecated)")]
	return protocol, ok
}

// TCPFlagLetters stand for FIN, SYN, RST, PSH, ACK, URG, ECE and CWR, from the lowest bit up.
const TCPFlagLetters = "FSRPAUEC"

// AppendTCPFlags appends the letter of each flag that is set.
func AppendTCPFlags(b []byte, flags uint8) []byte {
	for bit := range len(TCPFlagLetters) {
		if flags>>bit&1 != 0 {
			b = append(b, TCPFlagLetters[bit])
		}
	}
	return b
}

// ParseTCPFlags parses letters of TCPFlagLetters, in any order and case. It fails if there are none.
func ParseTCPFlags(letters string) (flags uint8, ok bool) {
	for _, letter := range strings.ToUpper(letters) {
		bit := strings.IndexRune(TCPFlagLetters, letter)
		if bit < 0 {
			return 0, false
		}
		flags |= 1 << bit
	}
	return flags, flags != 0
}

// HostName returns the part of name without a final dot, and without the port that HTTP may add.
func HostName(name []byte) []byte {
	host, hasPort := bytes.CutSuffix(bytes.TrimRight(name, "0123456789"), []byte(":"))
	// An IPv6 address has colons of its own, and can have a port only after a bracket.
	if hasPort && (bytes.IndexByte(host, ':') < 0 || bytes.HasSuffix(host, []byte("]"))) {
		name = host
	}
	if len(name) > 1 {
		return bytes.TrimSuffix(name, []byte("."))
	}
	return name
}
