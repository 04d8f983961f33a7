package meter_test

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/meter"
)

func flowsOf(t *testing.T, cfg meter.Config, capture []byte) []Record {
	t.Helper()
	path, _ := MeterFile(t, cfg, capture, nil)
	return Dump(t, path)
}

func TestCountersHave64Bits(t *testing.T) {
	snapped := Packet{Time: Epoch, Data: Ether(To4, UDP(1, 2), Payload(65535-28))[:64], Length: 14 + 65535}
	records := flowsOf(t, MeterConfig(), Pcap(slices.Repeat([]Packet{snapped}, 65538)))
	Equal(t, "record", Table(records, "packetDeltaCount", "octetDeltaCount"), "65538 4295032830")
}

func egressOf(records []Record) string {
	return Table(records,
		"packetDeltaCount", "flowDirection", "ingressInterface", "egressInterface", "egressInterfaceList")
}

// seen makes a packet that arrives on interface n, or leaves by interface -n.
func seen(n int, frame []byte) Packet {
	return Packet{Time: Epoch, Data: frame, Interface: uint32(max(n, -n) - 1), Outbound: n < 0}
}

func TestEgressListsFromFiles(t *testing.T) {
	plain := Ether(To4, UDP(1, 2))
	labelled := Ether(MPLS(7), To4, UDP(1, 2))
	group := Ether(IP("192.0.2.1", "233.252.0.1"), UDP(1, 2))
	for _, c := range []struct {
		name    string
		packets []Packet
		want    string
	}{
		{
			"copies before their original, with other tags and labels",
			[]Packet{seen(-3, labelled), seen(-2, plain), seen(1, Ether(VLAN(5), To4, UDP(1, 2)))},
			`1 0 1 2 {"semantic":"allOf","values":[2,3]}`,
		},
		{
			"an interface that carried only some packets",
			[]Packet{seen(1, plain), seen(-3, plain), seen(-2, plain), seen(1, plain), seen(-3, plain)},
			`2 0 1 2 {"semantic":"oneOrMoreOf","values":[2,3]}`,
		},
		{
			"unicast seen only outbound",
			[]Packet{seen(-2, plain), seen(-3, plain)},
			`2 1 0 2 {"semantic":"oneOrMoreOf","values":[2,3]}`,
		},
		{
			"multicast seen only outbound",
			[]Packet{seen(-2, group), seen(-2, group), seen(-3, group), seen(-3, group)},
			`2 1 0 2 {"semantic":"allOf","values":[2,3]}`,
		},
		{
			"one 5-tuple on two ingress interfaces",
			[]Packet{seen(1, plain), seen(-3, plain), seen(2, plain), seen(-4, plain)},
			`1 0 1 3 {"semantic":"undefined","values":[3]}` + "\n" + `1 0 2 4 {"semantic":"undefined","values":[4]}`,
		},
	} {
		Equal(t, c.name, egressOf(flowsOf(t, MeterConfig(), PcapngOf(c.packets))), c.want)
	}

	// Linux cooked captures give the direction as a packet type: 0 is inbound, and 4 is outbound.
	ip := Build(To4, UDP(1, 2))
	f := Pcapng{Order: binary.LittleEndian}
	sll := func(kind byte) []byte {
		return f.Packet(0, 0, slices.Concat([]byte{0, kind}, make([]byte, 12), []byte{8, 0}, ip))
	}
	sll2 := func(kind, index byte) []byte {
		return f.Packet(0, 0, slices.Concat([]byte{8, 0, 0, 0, 0, 0, 0, index, 0, 1, kind}, make([]byte, 9), ip))
	}
	capture := slices.Concat(f.Section(), f.Interface(113), sll(0), sll(4))
	Equal(t, "SLL", egressOf(flowsOf(t, MeterConfig(), capture)), `1 0 1 1 {"semantic":"undefined","values":[1]}`)
	capture = slices.Concat(f.Section(), f.Interface(276), sll2(0, 9), sll2(4, 8), sll2(4, 4))
	Equal(t, "SLL2", egressOf(flowsOf(t, MeterConfig(), capture)), `1 0 9 4 {"semantic":"allOf","values":[4,8]}`)
}

func TestEgressListsHoldWithOtherFeatures(t *testing.T) {
	var packets []Packet
	for i := range 4000 {
		h := Header("192.0.2.1", "233.252.0.1")
		h.ID = uint16(i + 1)
		for _, n := range []int{1, -2, -3} {
			p := seen(n, Ether(h.Layer, UDP(1, uint16(i%2))))
			p.Time = Epoch.Add(time.Duration(i) * time.Millisecond)
			packets = append(packets, p)
		}
	}
	capture := PcapngOf(packets)
	for flags, change := range map[string]func(*meter.Config){
		"--active-timeout": func(c *meter.Config) { c.Cache.ActiveTimeout = 300 * time.Millisecond },
		"--dedup":          func(c *meter.Config) { c.Decode.Dedup = time.Millisecond },
		"--biflow":         func(c *meter.Config) { c.Cache.Biflow = true },
		"--sample":         func(c *meter.Config) { c.Decode.Sample = 10 },
	} {
		cfg := MeterConfig()
		change(&cfg)
		records := flowsOf(t, cfg, capture)
		want := 4000 / uint64(max(cfg.Decode.Sample, 1))
		Equal(t, flags+" packets", PacketsIn(records), want)
		for _, r := range records {
			got := r.Get("ingressInterface", "egressInterfaceList")
			Equal(t, flags+" list", got, `1 {"semantic":"allOf","values":[2,3]}`)
		}
	}

	reply := Ether(IP(netlab.Target4, "192.0.2.1"), TCP(2, 1, flow.SYN|flow.ACK, 0))
	host := PcapngOf([]Packet{seen(1, Ether(To4, TCP(1, 2, flow.SYN, 0))), seen(-1, reply)})
	biflows := MeterConfig()
	biflows.Cache.Biflow = true
	got := Table(flowsOf(t, biflows, host), "packetDeltaCount", "reversePacketDeltaCount", "reverseEgressInterface")
	Equal(t, "a host's own biflow", got, "1 1 1")
}
