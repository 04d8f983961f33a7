package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"flowprobe/internal/flow"
	"flowprobe/internal/lab/netlab"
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

// mould is a TCP frame whose client port and flags are still to be filled in.
type mould struct {
	frame []byte
	tcp   int // the header's offset
}

// moulds holds the frames of one kind of connection, by direction and by imix.
type moulds [2][len(imix)]mould

func newMoulds(outer traffic.Layer, client, server string) (m *moulds) {
	m = &moulds{}
	for way, ip := range []traffic.Layer{traffic.IP(client, server), traffic.IP(server, client)} {
		for i, size := range imix {
			frame := traffic.Ether(outer, ip, traffic.TCP(443, 443, 0, 0), traffic.Payload(size-40))
			bare := traffic.Build(outer, ip, traffic.TCP(443, 443, 0, 0))
			m[way][i] = mould{frame, 14 + len(bare) - 20}
		}
	}
	return m
}

// mixedKinds returns 200 kinds of connection. A quarter are IPv6; of each
// version half are bare, 30% have a VLAN, 10% two labels and 10% VXLAN.
func mixedKinds() (kinds []*moulds) {
	vxlan := traffic.Stack(traffic.IP("10.9.0.1", netlab.Target4), traffic.UDP(50000, 4789), traffic.VXLAN(7), traffic.MACs(3, 4))
	bare, vlan := traffic.Stack(), traffic.VLAN(10)
	outers := []traffic.Layer{bare, bare, bare, bare, bare, vlan, vlan, vlan, traffic.MPLS(100, 200), vxlan}
	for i := range 200 {
		client, server := fmt.Sprint("10.1.0.", i), "10.2.0.1"
		if i >= 150 {
			client, server = fmt.Sprint("2001:db8:1::", i), "2001:db8:2::1"
		}
		kinds = append(kinds, newMoulds(outers[i%len(outers)], client, server))
	}
	return kinds
}

// mixed generates interleaved TCP connections, each from its SYN to its last ACK.
func mixed(r *rand.Rand) generator {
	type turn struct {
		way   int
		flags uint8
	}
	ceremony := map[int]turn{
		0: {0, flow.SYN}, 1: {1, flow.SYN | flow.ACK}, 2: {0, flow.ACK},
		mixedPackets - 3: {0, flow.FIN | flow.ACK}, mixedPackets - 2: {1, flow.FIN | flow.ACK}, mixedPackets - 1: {0, flow.ACK},
	}
	kinds, opened := mixedKinds(), 0
	connections := make([]struct{ number, sent int }, mixedConnections)
	return func(i int) ([]byte, int, int64) {
		c := &connections[r.IntN(len(connections))]
		if c.sent == 0 {
			c.number = opened
			opened++
		}
		t, formal := ceremony[c.sent]
		size := 0
		if !formal {
			t, size = turn{r.IntN(2), flow.ACK}, r.IntN(len(imix))
		}
		c.sent = (c.sent + 1) % mixedPackets
		m := kinds[c.number%len(kinds)][t.way][size]
		binary.BigEndian.PutUint16(m.frame[m.tcp+2*t.way:], uint16(1024+c.number/len(kinds)))
		m.frame[m.tcp+13] = t.flags
		return m.frame[:min(len(m.frame), mixedSnap)], len(m.frame), int64(i) * mixedStep
	}
}
