package packet

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func tunnelCases() []frameCase {
	in4 := Stack(IP("10.0.0.1", "10.0.0.2"), UDP(1, 2))
	in6 := Stack(IP("fd00::1", "fd00::2"), UDP(1, 2))
	bridged := Stack(MACs(3, 4), in4)
	bridgedARP := Stack(MACs(3, 4), Raw(0x0806, 0))
	controlWord := Payload(4)
	capwapOfWiFi := Stack(UDP(9, 5247), Raw(0, 0, 0, 0x10, 3, 0, 0, 0, 0, 0))
	capwapHeader := Raw(0, 0, 0, 0x10, 2, 0, 0, 0, 0, 0)
	l2tpMultilink := Raw(0, 0, 0, 2, 0, 7, 0, 9, 0x3d, 0xc0, 0, 0, 1, 0x21)
	erspan3 := func(last ...byte) Layer {
		return Stack(GRE(0), Raw(0x22eb, 0, append([]byte{0x20, 0, 0, 9, 0, 0, 0, 0, 0, 0}, last...)...))
	}
	nested := func(n int) Layer { return Stack(slices.Repeat([]Layer{v4}, n)...) }
	return []frameCase{
		{"4 in 4", Ether(v4, in4), 0, "udp 1>2 28"},
		{"6 in 4", Ether(v4, in6), 0, "udp 1>2 48"},
		{"4 in 6", Ether(v6, in4), 0, "udp 1>2 28"},
		{"6 in 6", Ether(v6, Extension(60), in6), 0, "udp 1>2 48"},
		{"deepest", Ether(nested(MaxDepth), in4), 0, "udp 1>2 28"},
		{"too deep", Ether(nested(MaxDepth+1), in4), 0, "ipip 0>0 48"},
		{"GRE", Ether(v4, GRE(0), in6), 0, "udp 1>2 48"},
		{"GRE with every field", Ether(v4, GRE(0xb000, 0, 77, 1), bridged), 0, "udp 1>2 28 gre 77"},
		{"PPTP", Ether(v4, GRE(0x3081, 29<<16|5, 1, 1), Raw(0x880b, 0, 0x21), in4), 0, "udp 1>2 28 gre 5"},
		{"GRE keepalive", Ether(v4, GRE(0x2000, 77)), 0, "gre 0>0 28"},
		{"WCCP 1", Ether(v4, GRE(0), Raw(0x883e, 0), in4), 0, "udp 1>2 28"},
		{"WCCP 2 that starts like IPv4", Ether(v4, GRE(0), Raw(0x883e, 0, 0x40, 0, 0, 1), in4), 0, "udp 1>2 28"},
		{"CAPWAP of 802.11", Ether(v4, capwapOfWiFi, WiFi(0x88, 1, 0, 0), SNAP, in4), 0, "udp 1>2 28"},
		{"Cisco's CAPWAP of a retry", Ether(v4, capwapOfWiFi, WiFi(8, 0x88, 0, 0), SNAP, in4), 0, "udp 1>2 28"},
		{"multilink in L2TP", Ether(v4, UDP(1701, 1701), l2tpMultilink, in4), 0, "udp 1>2 28"},
		{"CAPWAP in DTLS", Ether(v4, UDP(9, 5247), Raw(0, 0, 1, 0x10, 2, 0, 0, 0, 0, 0), bridged), 0, "udp 9>5247 96"},
		{"CAPWAP to another tunnel's port", Ether(v4, UDP(5247, 30030), capwapHeader, bridged), 0, "udp 1>2 28"},
		{"L2TP control", Ether(v4, UDP(1701, 1701), Raw(0, 0, 0x80, 2, 0, 7, 0, 9), PPP, in4), 0, "udp 1701>1701 66"},
		{"VXLAN-GPE", Ether(v4, GPE(42), MPLS(7), in6), 0, "udp 1>2 48 vni 42 mpls[7]"},
		{"MPLS in GRE", Ether(v4, GRE(0), MPLS(7), in4), 0, "udp 1>2 28 mpls[7]"},
		{"MPLS in UDP", Ether(v4, UDP(9, 6635), MPLS(7), in6), 0, "udp 1>2 48 mpls[7]"},
		{"ERSPAN I", Ether(v4, GRE(0), Raw(0x88be, 0), bridged), 0, "udp 1>2 28"},
		{"ERSPAN II", Ether(VLAN(5), v4, ERSPAN(9), MACs(3, 4), VLAN(6), in4), 0, "udp 1>2 28 erspan 9 vlan[5 6]"},
		{"ERSPAN III", Ether(v4, erspan3(0, 0), bridged), 0, "udp 1>2 28 erspan 9"},
		{"ERSPAN III sub-header", Ether(v4, erspan3(0, 1), Payload(8), bridged), 0, "udp 1>2 28 erspan 9"},
		{"ERSPAN III of IP", Ether(v4, erspan3(2<<2, 0), in4), 0, "udp 1>2 28 erspan 9"},
		{"VXLAN", Ether(v6, VXLAN(42), bridged), 0, "udp 1>2 28 vni 42"},
		{"VXLAN of ARP", Ether(v4, VXLAN(42), MACs(3, 4), VLAN(6), Raw(0x0806, 0)), 0, "udp 50000>4789 96"},
		{"VXLAN snapped", Ether(v4, VXLAN(42), bridged), 70, "udp 50000>4789 96"},
		{"VXLAN in ERSPAN", Ether(v4, ERSPAN(9), MACs(5, 6), v4, VXLAN(42), bridged), 0, "udp 1>2 28 vni 42"},
		{"Geneve", Ether(v4, Geneve(42), bridged), 0, "udp 1>2 28 vni 42"},
		{"Geneve of IP", Ether(v4, Geneve(42), in6), 0, "udp 1>2 48 vni 42"},
		{"GTP", Ether(v4, GTP(7, 0), in4), 0, "udp 1>2 28 teid 7"},
		{"GTP extensions", Ether(v4, GTP(7, 3), in6), 0, "udp 1>2 48 teid 7"},
		{"TZSP", Ether(v4, UDP(9, 37008), Raw(0, 0, 1, 0, 0, 1, 0, 10, 2, 1, 1, 1), bridged), 0, "udp 1>2 28"},
		{"pseudowire", Ether(MPLS(7), bridged), 0, "udp 1>2 28 mpls[7]"},
		{"tagged pseudowire", Ether(MPLS(7), MACs(3, 4), VLAN(6), in4), 0, "udp 1>2 28 vlan[6] mpls[7]"},
		{"control word", Ether(MPLS(7), controlWord, bridged), 0, "udp 1>2 28 mpls[7]"},
		{"MAC address like IPv4", patched(Ether(MPLS(7), bridged), 18, 0x46, 0, 0, 50), 0, "udp 1>2 28 mpls[7]"},
		{"MAC address like IPv6", patched(Ether(MPLS(7), bridged), 18, 0x60), 0, "udp 1>2 28 mpls[7]"},
		{"pseudowire of ARP", Ether(MPLS(7), controlWord, bridgedARP), 0, "not IP"},
		{"ARP to a MAC address like IPv4", patched(Ether(MPLS(7), bridgedARP), 18, 0x46, 0, 0x77, 50), 0, "not IP"},
		{
			"IP that looks bridged", Ether(MPLS(7), IP("8.0.69.0", "0.40.0.0"), UDP(1, 2), Payload(40)), 0,
			"udp 1>2 68 mpls[7]",
		},
	}
}

func TestTunnels(t *testing.T) {
	for _, c := range tunnelCases() {
		Equal(t, c.name, outcome(NewDecoder(defaults), c.frame()), c.want)
	}
}

func TestDecapAndPortsSelectTunnels(t *testing.T) {
	frame := func(port uint16) Frame {
		data := Ether(v4, VXLAN(42), MACs(3, 4), v4, UDP(1, 2))
		return Frame{LinkType: Ethernet, Data: patched(data, 36, byte(port>>8), byte(port))}
	}
	for _, c := range []struct {
		decap, ports string
		port         uint16
		opened       bool
	}{
		{"none", "vxlan=4789", 4789, false},
		{"gre,gtp", "vxlan=4789", 4789, false},
		{"gre,vxlan", "gtp=1", 4789, true},
		{"all", "vxlan=8472", 8472, true},
		{"all", "vxlan=8472", 4789, false},
		{"all", "vxlan=8472,vxlan=4789", 4789, true},
	} {
		var cfg Config
		Must(t, errors.Join(cfg.Decap.Set(c.decap), cfg.TunnelPorts.Set(c.ports)))
		want := fmt.Sprintf("udp 50000>%d 96", c.port)
		if c.opened {
			want = "udp 1>2 28 vni 42"
		}
		Equal(t, fmt.Sprintf("%+v", c), outcome(NewDecoder(cfg), frame(c.port)), want)
	}
}

func TestRandomPayloadsOnTunnelPortsStayOuterFlows(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	d := NewDecoder(defaults)
	for port := range defaultPorts {
		frame := Ether(v4, UDP(53, port), Payload(300))
		for range 5000 {
			_, _ = random.Read(frame[42:])
			Equal(t, "flow", outcome(d, Frame{LinkType: Ethernet, Data: frame}), fmt.Sprintf("udp 53>%d 328", port))
		}
	}
}

// randomFrame nests the headers that gopacket can decode too.
func randomFrame(r *rand.Rand) []byte {
	pick := func(choices ...Layer) Layer { return choices[r.IntN(len(choices))] }
	port := func() uint16 { return uint16(40000 + r.UintN(1000)) }
	ip := func(payload Layer) Layer {
		h := Header(fmt.Sprint("10.0.0.", r.IntN(256)), fmt.Sprint("10.1.0.", r.IntN(256)))
		if r.IntN(2) == 0 {
			h = Header(fmt.Sprint("fd00::", r.IntN(999)), fmt.Sprint("fd01::", r.IntN(999)))
		}
		h.TTL, h.TOS = uint8(r.Uint32()), uint8(r.Uint32())
		if payload == nil && h.Src.Is4() {
			payload = ICMP(uint8(r.Uint32()), uint8(r.Uint32()))
		} else if payload == nil {
			payload = ICMPv6(128, uint8(r.Uint32()))
		}
		return Stack(h.Layer, payload)
	}
	tags := func() Layer {
		return pick(Stack(), VLAN(uint16(r.UintN(4096))), MPLS(r.Uint32N(1<<20), r.Uint32N(1<<20)))
	}
	transport := pick(nil, UDP(port(), port()), TCP(port(), port(), uint8(r.Uint32()), 1), SCTP(port(), port()))
	packet := Stack(ip(transport), Payload(4*r.IntN(300)))
	for range r.IntN(3) {
		vxlan, geneve := Stack(VXLAN(1), MACs(3, 4), tags()), Stack(Geneve(1), MACs(3, 4))
		tunnel := pick(Stack(), GRE(0), GRE(0x2000, 5), vxlan, geneve, GTP(1, 0))
		packet = Stack(ip(tunnel), packet)
	}
	return Ether(tags(), packet)
}

// reference decodes a frame with gopacket.
func reference(data []byte) (p flow.Packet) {
	network := func(version uint8, src, dst []byte, protocol layers.IPProtocol, ttl, tos uint8, length uint16) {
		p.Tuple = flow.Tuple{Version: version, Protocol: uint8(protocol)}
		copy(p.Src[:], src)
		copy(p.Dst[:], dst)
		p.TTL, p.TOS = ttl, tos
		p.Octets = uint32(length)
	}
	for _, layer := range gopacket.NewPacket(data, layers.LayerTypeEthernet, gopacket.Default).Layers() {
		switch l := layer.(type) {
		case *layers.Ethernet:
			p.MACs = flow.MACs(slices.Concat(l.DstMAC, l.SrcMAC))
		case *layers.Dot1Q:
			pushVLAN(&p, l.VLANIdentifier)
		case *layers.MPLS:
			p.PushLabel(flow.LabelEntry(l.Contents))
		case *layers.IPv4:
			network(4, l.SrcIP, l.DstIP, l.Protocol, l.TTL, l.TOS, l.Length)
		case *layers.IPv6:
			network(6, l.SrcIP, l.DstIP, l.NextHeader, l.HopLimit, l.TrafficClass, 40+l.Length)
		case *layers.UDP:
			p.SrcPort, p.DstPort = uint16(l.SrcPort), uint16(l.DstPort)
		case *layers.SCTP:
			p.SrcPort, p.DstPort = uint16(l.SrcPort), uint16(l.DstPort)
			return p
		case *layers.TCP:
			p.SrcPort, p.DstPort = uint16(l.SrcPort), uint16(l.DstPort)
			p.TCPFlags = l.Contents[13]
		case *layers.ICMPv4:
			p.DstPort = uint16(l.TypeCode)
		case *layers.ICMPv6:
			p.DstPort = uint16(l.TypeCode)
		}
	}
	return p
}

func TestDecoderAgreesWithGopacket(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	d := NewDecoder(defaults)
	for range 5000 {
		data := randomFrame(random)
		got, want := decode(d, Frame{LinkType: Ethernet, Data: data})[0], reference(data)
		want.Count = 1
		want.Tunnel, want.TunnelID = got.Tunnel, got.TunnelID // the reference does not read tunnel ids
		if got.Key != want.Key || got.Observation != want.Observation {
			t.Fatalf("frame %x:\n got %+v\nwant %+v", data, got, want)
		}
	}
}
