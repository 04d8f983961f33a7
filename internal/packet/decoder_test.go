package packet

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

var (
	defaults = Config{Decap: AllTunnels, FragmentWait: time.Second}
	v4       = IP("192.0.2.1", "192.0.2.2")
	v6       = IP("2001:db8::1", "2001:db8::2")
)

// describe writes a packet as "protocol ports octets", followed by its encapsulation.
func describe(p *flow.Packet) string {
	s := fmt.Sprintf("%s %d>%d %d", flow.ProtocolName(p.Protocol), p.SrcPort, p.DstPort, p.Octets)
	if p.IsICMP() {
		s = fmt.Sprintf("%s %#04x %d", flow.ProtocolName(p.Protocol), p.DstPort, p.Octets)
	}
	if p.Tunnel != flow.NoTunnelID {
		s += fmt.Sprint(" ", p.Tunnel, p.TunnelID)
	}
	if p.VLANCount > 0 {
		s += fmt.Sprint(" vlan", p.VLANs[:p.VLANCount])
	}
	if p.LabelCount > 0 {
		var labels []uint32
		for i := range int(p.LabelCount) {
			labels = append(labels, p.Label(i))
		}
		s += fmt.Sprint(" mpls", labels)
	}
	return s
}

// decode decodes one frame. It returns the packets that were released, and then the frame's own if it is metered.
func decode(d *Decoder, f Frame) []flow.Packet {
	var out flow.Descriptors
	packets := slices.Clone(d.Decode([]Frame{f}, &out))
	if out.Len > 0 {
		packets = append(packets, unpack(d, &out))
	}
	return packets
}

// unpack turns the first descriptor of a batch back into a packet.
func unpack(d *Decoder, in *flow.Descriptors) (p flow.Packet) {
	desc := &in.Packets[0]
	d.Interner.UnpackKey(in, 0, &p)
	p.Observation = flow.Observation{
		Time: desc.Time, Octets: desc.Octets, Count: desc.Count, MACs: desc.MACs,
		LabelBits: desc.LabelBits, TCPFlags: desc.TCPFlags, TOS: desc.TOS, TTL: desc.TTL,
	}
	return p
}

// outcome describes the packet in a frame, or else the frame's fate.
func outcome(d *Decoder, f Frame) string {
	if packets := decode(d, f); len(packets) > 0 {
		return describe(&packets[0])
	}
	return Fate(slices.Index(d.Counts.Fates[:], 1)).String()
}

// ethernetFrame returns data as a whole Ethernet frame.
func ethernetFrame(data []byte) Frame { return Frame{LinkType: Ethernet, Data: data} }

// patched returns a copy of a frame in which the bytes from at on are overwritten.
func patched(frame []byte, at int, with ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], with)
	return frame
}

// labels returns a stack of the labels 1 to n.
func labels(n int) Layer {
	stack := make([]uint32, n)
	for i := range stack {
		stack[i] = uint32(i + 1)
	}
	return MPLS(stack...)
}

type frameCase struct {
	name string
	data []byte
	snap int    // the snap length; 0 for the whole frame
	want string // what outcome returns
}

func untunneledCases() []frameCase {
	ack := TCP(1, 2, flow.ACK, 0)
	big := Ether(v4, UDP(1, 2), Payload(1472))
	fiveTags := Stack(Tag(0x9100, 1), Tag(0x88a8, 2), VLAN(3), VLAN(4), VLAN(5))
	return []frameCase{
		{"padding", Ether(v4, ack), 0, "tcp 1>2 40"},
		{"padding under labels", Ether(MPLS(7, 8), v4, ack, Payload(0)), 0, "tcp 1>2 40 mpls[7 8]"},
		{"snapped", big, 96, "udp 1>2 1500"},
		{"snapped before the ports", big, 36, "udp 0>0 1500"},
		{"snapped in the IP header", big, 30, "malformed"},
		{"length 0", patched(Ether(v4, ack, Payload(1976)), 16, 0, 0), 96, "tcp 1>2 2016"},
		{"length below the header", patched(big, 16, 0, 19), 0, "malformed"},
		{"no room for UDP", patched(big, 16, 0, 24), 0, "malformed"},
		{"header length 4", patched(big, 14, 0x44), 0, "malformed"},
		{"wrong version", patched(big, 14, 0x65), 0, "malformed"},
		{"runt", big, 13, "malformed"},
		{"ARP", Ether(Raw(0x0806, 0)), 0, "not IP"},
		{"SCTP", Ether(v6, SCTP(3, 4)), 0, "sctp 3>4 52"},
		{"echo", Ether(v4, ICMP(8, 0)), 0, "icmp 0x0800 28"},
		{"unreachable", Ether(v4, ICMP(3, 1), v4, UDP(1, 2)), 0, "icmp 0x0301 56"},
		{"echo 6", Ether(v6, ICMPv6(128, 0)), 0, "icmp6 0x8000 48"},
		{"IPv4 options", patched(Ether(v4, Raw(0, 17, 1, 1, 1, 1), UDP(1, 2)), 14, 0x46), 0, "udp 1>2 32"},
		{"extension headers", Ether(v6, Extension(0), Extension(60), Extension(43), UDP(1, 2)), 0, "udp 1>2 72"},
		{"chain past the packet", patched(Ether(v6, Extension(0), UDP(1, 2)), 55, 2), 0, "malformed"},
		{"chain past the snap length", Ether(v6, Extension(0), Extension(60), UDP(1, 2)), 64, "60 0>0 64"},
		{"atomic fragment", Ether(v6, Extension(44), UDP(1, 2)), 0, "udp 1>2 56"},
		{"no next header", Ether(v6, Raw(0, 59)), 0, "59 0>0 40"},
		{"jumbogram", patched(Ether(v6, Extension(0), ack, Payload(9000)), 18, 0, 0), 200, "tcp 1>2 9068"},
		{"AH is not opened", Ether(v4, Raw(0, 51, 6, 1, 0, 0), Payload(8), ack), 0, "ah 0>0 52"},
		{"SNAP", Ether(Raw(100, 0, 0xaa, 0xaa, 3, 0, 0, 0, 8, 0), v4, ack), 0, "tcp 1>2 40"},
		{"PPPoE", Ether(Raw(0x8864, 0, 0x11, 0, 0, 1, 0, 42, 0, 0x21), v4, ack), 0, "tcp 1>2 40"},
		{"multicast MPLS", patched(Ether(MPLS(7), v4, ack), 13, 0x48), 0, "tcp 1>2 40 mpls[7]"},
		{"five tags", Ether(fiveTags, v4, ack), 0, "tcp 1>2 40 vlan[1 2 3]"},
		{"11 labels", Ether(labels(11), v6, ack), 0, "tcp 1>2 60 mpls[1 2 3 4 5 6 7 8 9 10 11]"},
		{"100 labels", Ether(labels(100), v4, ack), 0, "tcp 1>2 40 mpls[1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16]"},
		{"no bottom of stack", Ether(Raw(0x8847, 0), Payload(80)), 0, "malformed"},
	}
}

func (c frameCase) frame() Frame {
	f := Frame{Data: c.data, Length: uint32(len(c.data)), LinkType: Ethernet}
	if c.snap > 0 {
		f.Data = f.Data[:c.snap]
	}
	return f
}

func TestFramesWithoutTunnels(t *testing.T) {
	for _, c := range untunneledCases() {
		d := NewDecoder(defaults)
		Equal(t, c.name, outcome(d, c.frame()), c.want)
		var wantCut uint64
		if c.name == "100 labels" {
			wantCut = 1
		}
		Equal(t, c.name+": packets with too many labels", d.Counts.LabelsCut, wantCut)
	}
}

func TestLinkTypes(t *testing.T) {
	udp4, udp6 := Build(v4, UDP(1, 2)), Build(v6, UDP(1, 2))
	snap := "\xaa\xaa\x03\x00\x00\x00\x08\x00"
	qosData := "\x88\x01" + strings.Repeat("\x00", 24)
	ethernet := strings.Repeat("\x02", 12) + "\x08\x00"
	erf := func(typ byte) string { return string([]byte{8: typ, 15: 99}) }
	for link, headers := range map[LinkType][]string{
		0: {"\x02\x00\x00\x00", "\x00\x00\x00\x02", "\x00\x00\x08\x00"}, 108: {"\x00\x00\x00\x02"},
		12: {""}, 14: {""}, 101: {""}, 228: {""},
		9:   {"\xff\x03\x00\x21", "\x00\x21", "\x21"},
		50:  {"\xff\x03\x00\x21", "\x0f\x00\x08\x00"},
		104: {"\x8f\x00\x08\x00"},
		113: {strings.Repeat("\x00", 14) + "\x08\x00"},
		276: {"\x08\x00" + strings.Repeat("\x00", 18)},
		239: {"\x02\x00\x00\x00\x05\x00\x0a\x00x\x00\x00\x00\x20\x00\x09\x00", "\x02\x00\x00\x00\x00\x20\x00\x09"},
		107: {
			"\x18\x61\x08\x00", "\x18\x61\x03\xcc", "\x18\x60\x01\x03\x00\x80\x00\x00\x00\x08\x00",
			"\x18\x61\x03\xcf\x00\x21", "\x18\x61\x03\x00\x80\x00\x80\xc2\x00\x07" + ethernet,
		},
		117: {"\x3d\x02" + strings.Repeat("\x00", 62), "\x64\x02" + strings.Repeat("\x00", 98)},
		178: {
			ethernet, "MGC\x01" + ethernet, "MGC\x81\x00\x03\x03\x01\x01" + ethernet, "MGC\x82\x00\x00\x02\x00\x00\x00",
		},
		192: {
			"\x00\x00\x08\x00\x01\x00\x00\x00" + ethernet,
			"\x00\x00\x0c\x00\x69\x00\x00\x00\x08\x00\x00\x00" + qosData + snap,
		},
		ERF: {
			erf(2) + "\x00\x00" + ethernet, erf(0x82) + "\x80" + "234567801234567\x00\x00" + ethernet,
			erf(1) + "\x0f\x00\x08\x00", erf(22), erf(4) + "cell" + snap,
		},
		105: {
			qosData + snap,
			"\x08\x02" + strings.Repeat("\x00", 22) + snap,
			"\x08\x03" + strings.Repeat("\x00", 28) + snap,
		},
		127: {
			"\x00\x00\x08\x00\x00\x00\x00\x00" + qosData + snap,
			"\x00\x00\x09\x00\x02\x00\x00\x00\x20" + qosData + "\x00\x00" + snap,
		},
	} {
		for _, header := range headers {
			got := outcome(NewDecoder(defaults), Frame{LinkType: link, Data: append([]byte(header), udp4...)})
			Equal(t, fmt.Sprintf("%v % x", link, header), got, "udp 1>2 28")
		}
	}
	for _, family := range []byte{10, 23, 24, 26, 28, 30} {
		got := outcome(NewDecoder(defaults), Frame{LinkType: 0, Data: append([]byte{family, 0, 0, 0}, udp6...)})
		Equal(t, fmt.Sprint("family ", family), got, "udp 1>2 48")
	}
	encrypted := Frame{LinkType: 105, Data: append([]byte("\x88\x41"+qosData[2:]+snap), udp4...)}
	Equal(t, "encrypted 802.11", outcome(NewDecoder(defaults), encrypted), "not IP")
}

func FuzzDecode(f *testing.F) {
	for i, c := range slices.Concat(untunneledCases(), tunnelCases()) {
		f.Add(c.data, uint16(Ethernet), uint16(0))
		f.Add(c.data[12:], uint16(i*9), uint16(100))
	}
	for _, tag := range inOrder(SwitchTags()) {
		f.Add(Ether(tag, v4, UDP(1, 2)), uint16(Ethernet), uint16(0))
	}
	aggregate := Stack(GRE(0), Aggregate(Stack(v4, UDP(1, 2)), Stack(v6, UDP(1, 2))))
	for _, tunnel := range append(inOrder(Tunnels()), aggregate) {
		f.Add(Ether(v4, tunnel, v4, UDP(1, 2)), uint16(Ethernet), uint16(0))
	}
	const header = "MGC\x81\x00\x03\x03\x01\x82\x00\x00\x40\x00\x00\x00\x40 and so on, for some more bytes"
	for _, link := range []LinkType{107, 117, 178, 192, ERF} {
		f.Add([]byte(header), uint16(link), uint16(0))
	}
	cfg := defaults
	cfg.Dedup = time.Microsecond
	d := NewDecoder(cfg)
	var given uint64
	var now int64
	f.Fuzz(func(t *testing.T, data []byte, link, snapped uint16) {
		now += 1e8
		before := d.Counts.Fates[Metered]
		frame := Frame{Data: data, LinkType: LinkType(link % 300), Length: uint32(len(data) + int(snapped)), Time: now}
		packets := len(decode(d, frame))
		packets += len(d.Overdue(now, false))
		given++
		Equal(t, "packets", uint64(packets), d.Counts.Fates[Metered]-before)
		Equal(t, "frames accounted for", accounted(d), given+d.Counts.Split)
	})
}

// accounted returns the number of packets that have a fate or are held.
func accounted(d *Decoder) uint64 {
	n := uint64(d.Held())
	for _, count := range d.Counts.Fates {
		n += count
	}
	return n
}
