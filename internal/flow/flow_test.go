package flow

import (
	"fmt"
	"math/rand/v2"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestBothDirectionsShareAHashAndEchoesPair(t *testing.T) {
	there := Key{Tuple: Tuple{Src: [16]byte{192, 0, 2, 1}, Dst: [16]byte{192, 0, 2, 2}, SrcPort: 1, DstPort: 2, Protocol: UDP, Version: 4}}
	back := there.Reverse()
	Equal(t, "the way back", fmt.Sprint(back.SrcAddr(), " ", back.SrcPort, " ", back.DstAddr(), " ", back.DstPort), "192.0.2.2 2 192.0.2.1 1")
	Equal(t, "its hash", back.Hash(), there.Hash())
	back.SrcPort++
	Equal(t, "another flow has that hash", back.Hash() == there.Hash(), false)

	for version, c := range map[uint8]struct{ protocol, request, reply uint16 }{4: {ICMP, 8, 0}, 6: {ICMPv6, 128, 129}} {
		echo := Key{Tuple: Tuple{Protocol: uint8(c.protocol), Version: version, DstPort: c.request << 8}}
		Equal(t, "reply", echo.Reverse().DstPort, c.reply<<8)
		Equal(t, "request", echo.Reverse().Reverse(), echo)
	}
}

func TestALabelStackKeepsItsOrderUpToTheLimit(t *testing.T) {
	var p Packet
	for i := range MaxLabels + 1 {
		Equal(t, "there is room", p.PushLabel(LabelEntry{0xff, byte(i), 0x3a}), i < MaxLabels)
	}
	b, r := Batch{Deep: []DeepLabels{p.Deep}}, Record{Key: p.Key, LabelBits: p.LabelBits}
	for i := range MaxLabels {
		Equal(t, "label", p.Label(i), uint32(0xff003|i<<4))
		Equal(t, "section", b.LabelEntry(&r, i), 0xff003a|uint32(i)<<8)
	}
}

func TestABiflowCountsBothDirectionsOnce(t *testing.T) {
	b := Batch{
		Records: []Record{{Counters: Counters{Packets: 1, Octets: 10}}, {Counters: Counters{Packets: 2, Octets: 20}, Biflow: true}},
		Reverse: []Reverse{{Counters: Counters{Packets: 4, Octets: 40}}},
	}
	Equal(t, "total", b.Total(), Tally{Records: 2, Packets: 7, Octets: 70})
}

func TestAKeyComesBackWholeWhetherItsContextHasANumberOrNot(t *testing.T) {
	packer, random, numbered := NewInterner(), rand.New(rand.NewPCG(1, 1)), 0
	var briefs Descriptors
	for i := range 4 * MaxEncapsulations {
		var p, got Packet
		p.Tuple = Tuple{Version: 4, Protocol: uint8(i), SrcPort: uint16(i), DstPort: uint16(random.Uint32()), Src: [16]byte{1, 2, 3, 4}, Dst: [16]byte{5, 6, 7, 8}}
		if i%3 == 0 {
			p.Version, p.Src[15], p.Dst[8] = 6, 9, 10
		}
		p.Ingress, p.Outbound, p.VLANCount, p.VLANs[0] = random.Uint32(), i%5 == 0, 1, uint16(i%4096)
		for range i % 2 * random.IntN(MaxLabels+1) {
			p.PushLabel(LabelEntry{byte(i), byte(i >> 8), 0})
			p.Tunnel, p.TunnelID = TEID, random.Uint32()
		}
		packer.Pack(&p, &briefs, 0)
		packer.Pack(&p, &briefs, 1)
		packer.UnpackKey(&briefs, 1, &got)
		if key := briefs.Packets[0].Key; got.Key != p.Key || got.Deep != p.Deep || key != briefs.Packets[1].Key || key.Reverse().Reverse() != key {
			t.Fatalf("got %+v\nwant %+v", got, p)
		} else if key.Rest&OwnEncapsulation == 0 {
			numbered++
		}
	}
	Equal(t, "both kinds were seen", numbered > MaxEncapsulations/2 && numbered < 2*MaxEncapsulations, true)
}
