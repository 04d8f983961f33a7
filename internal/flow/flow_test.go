package flow

import (
	"fmt"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestBothDirectionsShareAHashAndEchoesPair(t *testing.T) {
	there := Key{Tuple: Tuple{
		Src: [16]byte{192, 0, 2, 1}, Dst: [16]byte{192, 0, 2, 2}, SrcPort: 1, DstPort: 2, Protocol: UDP, Version: 4,
	}}
	back := there.Reverse()
	Equal(t, "source of the reverse key", fmt.Sprint(back.SrcAddr(), " ", back.SrcPort), "192.0.2.2 2")
	Equal(t, "destination of the reverse key", fmt.Sprint(back.DstAddr(), " ", back.DstPort), "192.0.2.1 1")
	Equal(t, "hash of the reverse key", back.Hash(), there.Hash())
	back.SrcPort++
	if back.Hash() == there.Hash() {
		t.Errorf("%+v and %+v share the hash %#x", back.Tuple, there.Tuple, there.Hash())
	}

	for version, c := range map[uint8]struct{ protocol, request, reply uint16 }{
		4: {ICMP, 8, 0},
		6: {ICMPv6, 128, 129},
	} {
		echo := Key{Tuple: Tuple{Protocol: uint8(c.protocol), Version: version, DstPort: c.request << 8}}
		Equal(t, "reply", echo.Reverse().DstPort, c.reply<<8)
		Equal(t, "request", echo.Reverse().Reverse(), echo)
	}
}

func TestALabelStackKeepsItsOrderUpToTheLimit(t *testing.T) {
	var p Packet
	for i := range MaxLabels + 1 {
		Equal(t, fmt.Sprint("room for label ", i), p.PushLabel(LabelEntry{0xff, byte(i), 0x3a}), i < MaxLabels)
	}
	b := Batch{Deep: []DeepLabels{p.Deep}}
	r := Record{Key: p.Key, LabelBits: p.LabelBits}
	for i := range MaxLabels {
		Equal(t, "label", p.Label(i), uint32(0xff003|i<<4))
		Equal(t, "section", b.LabelEntry(&r, i), 0xff003a|uint32(i)<<8)
	}
}

func TestABiflowCountsBothDirectionsOnce(t *testing.T) {
	b := Batch{
		Records: []Record{
			{Counters: Counters{Packets: 1, Octets: 10}},
			{Counters: Counters{Packets: 2, Octets: 20}, Biflow: true},
		},
		Reverse: []Reverse{{Counters: Counters{Packets: 4, Octets: 40}}},
	}
	Equal(t, "total", b.Total(), Tally{Records: 2, Packets: 7, Octets: 70})
}
