package traffic

import (
	"slices"
	"time"

	"flowprobe/internal/flow"
)

// Conversation returns a whole TCP connection under outer, in which the server
// sends the given number of full segments.
func Conversation(outer Layer, client, server string, clientPort, serverPort uint16, segments int) (frames [][]byte) {
	up := func(flags uint8, size int) {
		frames = append(frames, Build(MACs(1, 2), outer, IP(client, server), TCP(clientPort, serverPort, flags, uint32(len(frames))), Payload(size)))
	}
	down := func(flags uint8, size int) {
		frames = append(frames, Build(MACs(2, 1), outer, IP(server, client), TCP(serverPort, clientPort, flags, uint32(len(frames))), Payload(size)))
	}
	up(flow.SYN, 0)
	down(flow.SYN|flow.ACK, 0)
	up(flow.ACK, 200)
	for range segments {
		down(flow.ACK, 1400)
		up(flow.ACK, 0)
	}
	up(flow.FIN|flow.ACK, 0)
	down(flow.FIN|flow.ACK, 0)
	up(flow.ACK, 0)
	return frames
}

// Multicast returns packets that arrive on the first interface, each with a
// copy on three others.
func Multicast(start time.Time) (packets []Packet) {
	frame := Ether(IP("192.0.2.201", "233.252.0.1"), UDP(5000, 5000), Payload(1316))
	for _, p := range Spaced(start, 10*time.Millisecond, slices.Repeat([][]byte{frame}, 25)...) {
		for _, p.Interface = range []uint32{0, 1, 3, 7} {
			p.Outbound = p.Interface > 0
			packets = append(packets, p)
		}
	}
	return packets
}

// Demo returns a few seconds of assorted traffic.
func Demo(start time.Time) []Packet {
	repeat := func(n int, stack ...Layer) [][]byte { return slices.Repeat([][]byte{Ether(stack...)}, n) }
	return Spaced(start, 5*time.Millisecond, slices.Concat(
		repeat(1, IP("192.0.2.10", "192.0.2.53"), UDP(40000, 53), Payload(29)),
		repeat(1, IP("192.0.2.53", "192.0.2.10"), UDP(53, 40000), Payload(45)),
		Conversation(Stack(), "192.0.2.10", "198.51.100.7", 51000, 443, 120),
		Conversation(VLAN(100), "2001:db8::a", "2001:db8::b", 52000, 22, 30),
		repeat(4, VLAN(200), IP("192.0.2.10", "203.0.113.1"), ICMP(8, 0), Payload(56)),
		repeat(50, MPLS(16001, 24005), IP("203.0.113.5", "198.51.100.9"), UDP(5004, 5004), Payload(172)),
		repeat(2, Raw(0x0806, 0), Payload(28)), // ARP
	)...)
}
