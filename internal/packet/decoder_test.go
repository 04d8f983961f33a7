package packet

import (
	"fmt"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/testenv"
	. "flowprobe/internal/traffic"
)

var (
	v4 = IP("192.0.2.1", "192.0.2.2")
	v6 = IP("2001:db8::1", "2001:db8::2")
)

// describe writes a packet as "protocol ports octets", and then its context.
func describe(p *flow.Packet) string {
	s := fmt.Sprintf("%s %d>%d %d", flow.ProtocolName(p.Protocol), p.SrcPort, p.DstPort, p.Octets)
	if p.IsICMP() {
		s = fmt.Sprintf("%s %#04x %d", flow.ProtocolName(p.Protocol), p.DstPort, p.Octets)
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

// outcome describes the packet in a frame, or else the frame's fate.
func outcome(d *Decoder, f Frame) string {
	if packets := d.Decode([]Frame{f}); len(packets) > 0 {
		return describe(&packets[0])
	}
	return Fate(slices.Index(d.Counts.Fates[:], 1)).String()
}

func patched(frame []byte, at int, with ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], with)
	return frame
}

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
	snap int
	want string
}

func plainCases() []frameCase {
	ack, big := TCP(1, 2, flow.ACK, 0), Ether(v4, UDP(1, 2), Payload(1472))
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
		{"five tags", Ether(Tag(0x9100, 1), Tag(0x88a8, 2), VLAN(3), VLAN(4), VLAN(5), v4, ack), 0, "tcp 1>2 40 vlan[1 2 3]"},
		{"11 labels", Ether(labels(11), v6, ack), 0, "tcp 1>2 60 mpls[1 2 3 4 5 6 7 8 9 10 11]"},
		{"100 labels", Ether(labels(100), v4, ack), 0, "tcp 1>2 40 mpls[1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16]"},
		{"no bottom of stack", Ether(Raw(0x8847, 0), Payload(80)), 0, "malformed"},
	}
}

func (c frameCase) frame() Frame {
	f := Frame{Data: c.data, Length: uint32(len(c.data)), Link: Ethernet}
	if c.snap > 0 {
		f.Data = f.Data[:c.snap]
	}
	return f
}

func TestPlainFrames(t *testing.T) {
	for _, c := range plainCases() {
		d := NewDecoder()
		Equal(t, c.name, outcome(d, c.frame()), c.want)
		Equal(t, c.name+" counts as cut", d.Counts.LabelsCut == 1, c.name == "100 labels")
	}
}

func FuzzDecode(f *testing.F) {
	for _, c := range plainCases() {
		f.Add(c.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		d := NewDecoder()
		packets := d.Decode([]Frame{{Data: data, Link: Ethernet}})
		Equal(t, "packets", uint64(len(packets)), d.Counts.Fates[Metered])
	})
}
