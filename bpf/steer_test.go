package bpf

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// workerOf returns the worker that gets a frame.
func workerOf(t *testing.T, c *Capture, frame []byte) int {
	t.Helper()
	Must(t, c.receive(frame, 1))
	worker := slices.IndexFunc(c.Rings, func(r *Ring) bool { return drain(r, ignore) > 0 })
	if worker < 0 {
		t.Fatalf("no worker got %x", frame)
	}
	return worker
}

var outer = IP("203.0.113.1", "203.0.113.2")

// wrappings are the headers that may come between the Ethernet header and the inner IP header.
var wrappings = map[string]Layer{
	"nothing":              Stack(),
	"a tag":                VLAN(1),
	"two tags":             Stack(Tag(0x88a8, 1), VLAN(2)),
	"three tags":           Stack(VLAN(1), VLAN(2), VLAN(3)),
	"a label":              MPLS(1),
	"a tag and two labels": Stack(VLAN(1), MPLS(1, 2)),
	"six labels":           MPLS(1, 2, 3, 4, 5, 6),
	"nine labels":          MPLS(1, 2, 3, 4, 5, 6, 7, 8, 9),
	"a pseudowire":         Stack(MPLS(3), Payload(4), MACs(3, 4)),
	"ERSPAN":               Stack(outer, ERSPAN(1), MACs(3, 4)),
	"VXLAN":                Stack(outer, VXLAN(1), MACs(3, 4)),
	"GTP":                  Stack(VLAN(1), outer, GTP(1, 1)),
	"IP in IPv6":           IP("2001:db8:f::1", "2001:db8:f::2"),
}

func init() {
	maps.Copy(wrappings, SwitchTags())
	for name, tunnel := range Tunnels() {
		wrappings[name] = Stack(outer, tunnel)
	}
	wrappings["a tag in a pseudowire"] = Stack(MPLS(3), MACs(3, 4), SwitchTags()["SGT"])
}

// pair returns the header of the ith pair of addresses: IPv4 if i is even, and IPv6 if it is odd.
func pair(i int) IPHeader {
	if i%2 == 0 {
		return Header(fmt.Sprint("198.51.100.", i/2), "192.0.2.2")
	}
	return Header(fmt.Sprintf("2001:db8:1::%x", i/2), "2001:db8::2")
}

func TestAPairOfAddressesHasOneWorkerUnderAnyHeaders(t *testing.T) {
	c := load(t, config(t, 8, 32<<10))
	used := map[[2]int]bool{} // by address family and worker
	for i := range 80 {
		forward := pair(i)
		reverse := IPHeader{Src: forward.Dst, Dst: forward.Src}
		want := workerOf(t, c, Ether(forward.Layer, TCP(1, 2, 0, 0)))
		used[[2]int{i % 2, want}] = true
		for name, wrapping := range wrappings {
			Equal(t, "under "+name, workerOf(t, c, Ether(wrapping, forward.Layer, UDP(uint16(i), 9))), want)
			Equal(t, "back under "+name, workerOf(t, c, Ether(wrapping, reverse.Layer, SCTP(1, 2))), want)
		}
		aggregate := Ether(outer, GRE(0), Aggregate(Stack(forward.Layer, UDP(1, 2))))
		Equal(t, "in an 802.11 aggregate", workerOf(t, c, aggregate), want)
		capwap := func(flags, offset byte) Layer {
			return Stack(outer, UDP(9, 5247), Raw(0, 0, 0, 0x10, 2, flags, 0, byte(i), offset, 0))
		}
		firstFragment := Ether(capwap(0x80, 0), MACs(3, 4), forward.Layer, UDP(1, 2))
		Equal(t, "CAPWAP's first fragment", workerOf(t, c, firstFragment), want)
		Equal(t, "CAPWAP's last fragment", workerOf(t, c, Ether(capwap(0xc0, 1), Payload(50))), want)
	}
	Equal(t, "workers in use, for both families", len(used), 2*8)
}

func TestFixedOffsetsAgreeWithTheWalk(t *testing.T) {
	cfg := config(t, 16, 32<<10)
	fast := load(t, cfg)
	cfg.alwaysWalk = true
	walking := load(t, cfg)
	random := rand.New(rand.NewPCG(1, 2))
	for _, name := range slices.Sorted(maps.Keys(wrappings)) {
		for i := range 80 {
			frame := Ether(wrappings[name], pair(i).Layer, UDP(1, 9), Payload(random.IntN(40)))
			for range random.IntN(3) {
				at := 12 + random.IntN(len(frame)-12)
				values := []byte{0, 0x45, 0x60, 0x81, 0x88, 17, 47, byte(random.Uint32())} // versions, types, protocols
				frame[at] = values[random.IntN(len(values))]
			}
			frame = frame[:len(frame)-random.IntN(2)*random.IntN(len(frame)-14)]
			Equal(t, fmt.Sprintf("worker of %x", frame), workerOf(t, fast, frame), workerOf(t, walking, frame))
		}
	}
}

func TestInterleavedFragmentsOfTunnelPacketsFindTheirWorkers(t *testing.T) {
	c := load(t, config(t, 8, 32<<10))
	for _, order := range [][2]int{{0, 1}, {1, 0}} {
		var packets [200][]Layer
		var workers [len(packets)]int
		for i := range packets {
			tunnel := Header("203.0.113.1", "203.0.113.2")
			tunnel.ID = uint16(order[0]<<15 | i)
			packets[i] = tunnel.Fragments(400, GTP(1, 0), pair(i).Layer, UDP(1, 2), Payload(500))
		}
		for batch := 0; batch < len(packets); batch += 20 {
			for i := batch; i < batch+20; i++ {
				workers[i] = workerOf(t, c, Ether(packets[i][order[0]]))
			}
			for i := batch; i < batch+20; i++ {
				Equal(t, "worker of the other fragment", workerOf(t, c, Ether(packets[i][order[1]])), workers[i])
			}
		}
		for i := 0; order[0] == 0 && i < len(packets); i++ {
			Equal(t, "worker of the inner flow", workerOf(t, c, Ether(pair(i).Layer, UDP(1, 2))), workers[i])
		}
	}
}
