package main

// This file generates the mixed workload of `bench patterns`, which resembles a real link.

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"flowprobe/internal/flow"
	"flowprobe/internal/lab/traffic"
)

const (
	// Ten million packets of the mixed workload make about 250,000 flows.
	mixedConnections = 50_000 // open at a time
	mixedPackets     = 100    // of each connection
	mixedStep        = 40_000 // nanoseconds from one packet to the next
	mixedSnap        = 128    // bytes that the capture keeps of a frame
)

// imix is the simple Internet mix of IP lengths.
var imix = [...]int{40, 40, 40, 40, 40, 40, 40, 576, 576, 576, 576, 1500}

// modelFrame is a TCP frame whose client port and flags are still to be filled in.
type modelFrame struct {
	frame []byte
	tcpAt int // the offset of the TCP header
}

// connectionKind holds the frames of one kind of connection, by direction (0 is from the client) and index in imix.
type connectionKind [2][len(imix)]modelFrame

func newConnectionKind(outer traffic.Layer, client, server string) *connectionKind {
	kind := &connectionKind{}
	for direction, ip := range []traffic.Layer{traffic.IP(client, server), traffic.IP(server, client)} {
		for i, size := range imix {
			frame := traffic.Ether(outer, ip, traffic.TCP(443, 443, 0, 0), traffic.Payload(size-40))
			headers := traffic.Build(outer, ip, traffic.TCP(443, 443, 0, 0))
			kind[direction][i] = modelFrame{frame, ipAt + len(headers) - 20}
		}
	}
	return kind
}

// mixedKinds returns 200 kinds of connection. A quarter are IPv6; of each
// version half are bare, 30% have a VLAN, 10% two labels and 10% VXLAN.
func mixedKinds() (kinds []*connectionKind) {
	vxlan := traffic.Stack(tunnelIP, traffic.UDP(50000, 4789), traffic.VXLAN(7), traffic.MACs(3, 4))
	bare, vlan := traffic.Stack(), traffic.VLAN(10)
	outers := []traffic.Layer{bare, bare, bare, bare, bare, vlan, vlan, vlan, traffic.MPLS(100, 200), vxlan}
	for i := range 200 {
		client, server := fmt.Sprint("10.1.0.", i), "10.2.0.1"
		if i >= 150 {
			client, server = fmt.Sprint("2001:db8:1::", i), "2001:db8:2::1"
		}
		kinds = append(kinds, newConnectionKind(outers[i%len(outers)], client, server))
	}
	return kinds
}

// mixed generates interleaved TCP connections, each from its SYN to its last ACK.
func mixed(r *rand.Rand) generator {
	type segment struct {
		direction int
		flags     uint8
	}
	// These open and close a connection. The key is the packet's position in it.
	controlSegments := map[int]segment{
		0:                {0, flow.SYN},
		1:                {1, flow.SYN | flow.ACK},
		2:                {0, flow.ACK},
		mixedPackets - 3: {0, flow.FIN | flow.ACK},
		mixedPackets - 2: {1, flow.FIN | flow.ACK},
		mixedPackets - 1: {0, flow.ACK},
	}
	kinds := mixedKinds()
	opened := 0
	connections := make([]struct{ number, sent int }, mixedConnections)
	return func(i int) ([]byte, int, int64) {
		c := &connections[r.IntN(len(connections))]
		if c.sent == 0 {
			c.number = opened
			opened++
		}
		next, isControl := controlSegments[c.sent]
		sizeIndex := 0
		if !isControl {
			next = segment{r.IntN(2), flow.ACK}
			sizeIndex = r.IntN(len(imix))
		}
		c.sent = (c.sent + 1) % mixedPackets
		m := kinds[c.number%len(kinds)][next.direction][sizeIndex]
		clientPortAt := m.tcpAt + 2*next.direction
		binary.BigEndian.PutUint16(m.frame[clientPortAt:], uint16(1024+c.number/len(kinds)))
		m.frame[m.tcpAt+13] = next.flags
		return m.frame[:min(len(m.frame), mixedSnap)], len(m.frame), int64(i) * mixedStep
	}
}
