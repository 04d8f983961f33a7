package packet

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// inOrder returns the layers sorted by name, so that seeded tests repeat.
func inOrder(layers map[string]Layer) (all []Layer) {
	for _, name := range slices.Sorted(maps.Keys(layers)) {
		all = append(all, layers[name])
	}
	return all
}

func TestTagsOpenInAnyOrderAndInsideTunnels(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	d := NewDecoder(defaults)
	tags := append(inOrder(SwitchTags()), SwitchTag(0x8905, 0, 0, 0, 0, 0, 1), VLAN(5))
	tunnels := inOrder(Tunnels())
	someTags := func() (stack Layer) {
		stack = Stack()
		for range random.IntN(4) {
			stack = Stack(stack, tags[random.IntN(len(tags))])
		}
		return stack
	}
	for range 3000 {
		around := []Layer{
			Stack(), MPLS(7),
			Stack(MPLS(7), Payload(4), MACs(5, 6), someTags()),
			Stack(v4, ERSPAN(9), MACs(5, 6), someTags()),
			Stack(v6, tunnels[random.IntN(len(tunnels))]),
		}[random.IntN(5)]
		inner, want := Stack(v4, UDP(1, 2), Payload(40)), "udp 1>2 68"
		if random.IntN(2) == 0 {
			inner, want = Stack(v6, UDP(1, 2), Payload(40)), "udp 1>2 88"
		}
		frame := Ether(someTags(), around, inner)
		if got := outcome(d, Frame{LinkType: Ethernet, Data: frame}); !strings.HasPrefix(got, want) {
			t.Fatalf("%x gives %s, want %s", frame, got, want)
		}
	}
}

func TestATunnelIsOpenedOnlyWithItsOwnKind(t *testing.T) {
	for name, kind := range map[string]string{
		"VXLAN-GPE of IP": "vxlan-gpe", "CAPWAP back": "capwap", "L2TP": "l2tp",
		"Aruba's GRE": "gre", "GRE in UDP": "gre", "WCCP": "gre",
		"Juniper's mirror": "jmirror", "EtherIP": "etherip", "Ethernet in IP": "etherip",
	} {
		var only Decap
		Must(t, only.Set(kind))
		frame := Frame{LinkType: Ethernet, Data: Ether(v4, Tunnels()[name], v4, UDP(1, 2))}
		for decap, opened := range map[Decap]bool{only: true, AllTunnels &^ only: false} {
			got := outcome(NewDecoder(Config{Decap: decap}), frame)
			if strings.HasPrefix(got, "udp 1>2 28") != opened {
				t.Errorf("%s with %v: got %s, want the tunnel opened: %v", name, decap, got, opened)
			}
		}
	}
}

func TestALengthBeyondTheFrameCountsUnderLabelsToo(t *testing.T) {
	for _, inner := range []Layer{
		Stack(v4, UDP(1, 2)), Stack(v4, Raw(0, 89)), Stack(IP("8.6.0.1", "8.6.0.1"), ICMP(8, 0)),
		Stack(v6, TCP(1, 2, 0, 0)), Stack(IP("64:ff9b::1", "64:ff9b::2"), Raw(0, 50)),
	} {
		overlong := func(p Part) Part {
			p = inner(p)
			p.Bytes[2+p.Bytes[0]>>4&2] = 5 // the high octet of the length, in either version
			return p
		}
		want := outcome(NewDecoder(defaults), ethernetFrame(Ether(overlong, Payload(40))))
		got := outcome(NewDecoder(defaults), ethernetFrame(Ether(MPLS(7), overlong, Payload(40))))
		Equal(t, "under labels", got, want+" mpls[7]")
	}
}

func TestCAPWAPFragmentsCountAsOnePacket(t *testing.T) {
	whole := Build(MACs(3, 4), v4, UDP(1, 2), Payload(1472))
	firstHeader := Raw(0, 0, 0, 0x10, 2, 0x80, 0, 7, 0, 0)
	lastHeader := Raw(0, 0, 0, 0x10, 2, 0xc0, 0, 7, 1400>>8, 1400&0xff)
	pieces := []Frame{
		ethernetFrame(Ether(v4, UDP(9, 5247), firstHeader, Raw(0, 0, whole[:1400]...))),
		ethernetFrame(Ether(v4, UDP(9, 5247), lastHeader, Raw(0, 0, whole[1400:]...))),
	}
	for range 2 {
		d := NewDecoder(defaults)
		packets := slices.Concat(decode(d, pieces[0]), decode(d, pieces[1]))
		Equal(t, "packets", len(packets), 1)
		Equal(t, "packet", describe(&packets[0]), "udp 1>2 1500")
		Equal(t, "continuations", d.Counts.Fates[Continuation], 1)
		slices.Reverse(pieces)
	}
}

func TestAnAggregateCountsAsItsPacketsIfAllAreSeen(t *testing.T) {
	arp := Raw(0x0806, 0, make([]byte, 28)...)
	large, small := Stack(v4, UDP(1, 2), Payload(1472)), Stack(v6, UDP(3, 4), Payload(1))
	data := Ether(VLAN(5), v4, GRE(0), Aggregate(arp, large, arp, small))
	d := NewDecoder(defaults)
	var got []string
	for _, p := range decode(d, Frame{LinkType: Ethernet, Data: data}) {
		got = append(got, describe(&p))
	}
	Equal(t, "packets", strings.Join(got, "; "), "udp 3>4 49 vlan[5]; udp 1>2 1500 vlan[5]")
	Equal(t, "packets accounted for", accounted(d), 3)
	Equal(t, "packets beyond the first", d.Counts.Split, 2)
	snapped := Frame{LinkType: Ethernet, Data: data[:512], Length: uint32(len(data))}
	Equal(t, "snapped", outcome(d, snapped), fmt.Sprintf("gre 0>0 %d vlan[5]", len(data)-18))
}

func TestFramesThatAreNotIPAreCountedByType(t *testing.T) {
	d := NewDecoder(defaults)
	send := func(n int, stack ...Layer) {
		for range n {
			decode(d, Frame{LinkType: Ethernet, Data: Ether(Stack(stack...), Payload(46))})
		}
	}
	for typ := range 300 {
		send(1, Raw(0xa000, 0))
		decode(d, Frame{LinkType: Ethernet, Data: patched(Ether(Payload(46)), 12, 0xb0|byte(typ>>8), byte(typ))})
	}
	send(9, VLAN(5), SwitchTags()["VN-Tag"], Raw(0x0806, 0))
	send(1, MPLS(7), Payload(4), MACs(3, 4), Raw(0x0806, 0))
	send(7, Raw(0x88e5, 0, 0x0c))
	send(5, Raw(38, 0, 0x42, 0x42, 3))
	total := d.Counts
	total.Add(&d.Counts)
	var got []string
	for _, c := range total.NotIPTypes.Sorted()[:4] {
		got = append(got, fmt.Sprint(c.Frames(), " ", c.Type()))
	}
	EqualSlices(t, "commonest", got, []string{
		"600 0xa000", "20 0x0806 (ARP)", "14 0x88e5 (encrypted MACsec)", "10 802.3 (STP, CDP and the like)",
	})
	Equal(t, "foreign", d.Counts.Foreign, 607)
}

func TestLinkControlFramesAreNotForeign(t *testing.T) {
	pppoe := Raw(0x8864, 0, 0x11, 0, 0, 1, 0, 42)
	for name, c := range map[string]struct {
		link    LinkType
		data    []byte
		foreign uint64
	}{
		"CDP":       {Ethernet, Ether(Raw(50, 0, 0xaa, 0xaa, 3, 0, 0, 0x0c, 0x20, 0)), 0},
		"ISL":       {Ethernet, Ether(Raw(50, 0, 0xaa, 0xaa, 3, 0, 0, 0x0c, 0, 20)), 1},
		"LCP":       {Ethernet, Ether(pppoe, Raw(0, 0, 0xc0, 0x21)), 0},
		"MPPE":      {Ethernet, Ether(pppoe, Raw(0, 0, 0, 0xfd)), 1},
		"a beacon":  {105, Build(WiFi(0x80, 0), Payload(40)), 0},
		"encrypted": {105, Build(WiFi(0x08, 0x41), Payload(40)), 1},
	} {
		d := NewDecoder(defaults)
		Equal(t, name, outcome(d, Frame{LinkType: c.link, Data: c.data}), "not IP")
		Equal(t, name+" is foreign", d.Counts.Foreign, c.foreign)
	}
}
