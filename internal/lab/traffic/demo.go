package traffic

import (
	"slices"
	"time"
)

// Conversation returns a whole TCP connection under outer, in which the server
// sends the given number of full segments.
func Conversation(outer Layer, client, server string, clientPort, serverPort uint16, segments int) [][]byte {
	return Connect(outer, client, server, clientPort, serverPort).Download(nil, nil, segments)
}

// Multicast returns 25 packets that arrive on the first interface, each with an outbound copy on three others.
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
	question, answer := Question("example.com", 1), Answer("example.com", 1, "198.51.100.7")
	https := Connect(Stack(), "192.0.2.10", "198.51.100.7", 51000, 443)
	ssh := Connect(VLAN(100), "2001:db8::a", "2001:db8::b", 52000, 22)
	return Spaced(start, 5*time.Millisecond, slices.Concat(
		repeat(1, IP("192.0.2.10", "192.0.2.53"), UDP(40000, 53), Raw(0, 0, question...)),
		repeat(1, IP("192.0.2.53", "192.0.2.10"), UDP(53, 40000), Raw(0, 0, answer...)),
		https.Download(Records(HelloTo("example.com")), Records(ServerHello(ALPN("h2"))), 120),
		ssh.Download([]byte("SSH-2.0-OpenSSH_9.9\r\n"), []byte("SSH-2.0-OpenSSH_9.2\r\n"), 30),
		repeat(4, VLAN(200), IP("192.0.2.10", "203.0.113.1"), ICMP(8, 0), Payload(56)),
		repeat(50, MPLS(16001, 24005), IP("203.0.113.5", "198.51.100.9"), UDP(5004, 5004), Payload(172)),
		repeat(2, Raw(0x0806, 0), Payload(28)), // ARP
	)...)
}
