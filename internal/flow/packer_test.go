package flow

import (
	"fmt"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestAShortKeyIsReversedAsItsKeyIs(t *testing.T) {
	packer := NewInterner()
	for _, tuple := range []Tuple{
		{Version: 4, Protocol: TCP, SrcPort: 1, DstPort: 2},
		{Version: 6, Protocol: UDP, SrcPort: 1, DstPort: 2},
		{Version: 4, Protocol: ICMP, DstPort: 8 << 8},
		{Version: 4, Protocol: ICMP, DstPort: 3<<8 | 1},
		{Version: 6, Protocol: ICMPv6, DstPort: 128 << 8},
	} {
		tuple.Src[0], tuple.Dst[0] = 10, 20
		key := Key{Tuple: tuple}
		var briefs Descriptors
		packer.Pack(&Packet{Key: key}, &briefs, 0)
		packer.Pack(&Packet{Key: key.Reverse()}, &briefs, 1)
		Equal(t, fmt.Sprintf("%+v", tuple), briefs.Packets[0].Key.Reverse(), briefs.Packets[1].Key)
	}
}

func TestTunnelsAndLabelsLeaveHalfOfTheNumbersToOtherContexts(t *testing.T) {
	for name, nth := range map[string]func(uint32) Encapsulation{
		"tunnels": func(i uint32) Encapsulation { return Inbound(1).InTunnel(TEID, i+1) },
		"labels":  func(i uint32) Encapsulation { return Inbound(1).WithLabel(i + 1) },
	} {
		packer := NewInterner()
		for i := range uint32(MaxEncapsulations) {
			packer.Number(nth(i), &Extra{})
		}
		Equal(t, "a new interface after many "+name, packer.Number(Inbound(2), &Extra{}), MaxEncapsulations/2+1)
	}
}

func TestAContextKeepsTheIDsOfTheOuterVLANsWithoutTheirPriority(t *testing.T) {
	var got Key
	Inbound(7).WithVLAN(0xf00a).WithVLAN(0x2014).WithVLAN(0xffff).WithVLAN(40).Expand(&got)
	Equal(t, "key", got, Key{Ingress: 7, VLANCount: 3, VLANs: [MaxVLANs]uint16{10, 20, 4095}})
}

func TestAKeyTellsWhichPrefixItKeeps(t *testing.T) {
	for aggregation, want := range map[Aggregation][Sides]uint8{
		KeepNoAddress:                {0, 0},
		KeepPrefix(Source, 24):       {24, 0},
		KeepPrefix(Destination, 128): {0, 128},
	} {
		got := ShortKey{Rest: aggregation.KeyBits() | IsOutbound | (MaxEncapsulations - 1)}.Aggregation()
		Equal(t, "aggregation", got, aggregation)
		Equal(t, "lengths", [Sides]uint8{got.PrefixLength(Source), got.PrefixLength(Destination)}, want)
	}
}
