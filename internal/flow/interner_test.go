package flow

import (
	"fmt"
	"math/rand/v2"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestAShortKeyIsReversedAsItsKeyIs(t *testing.T) {
	interner := NewInterner()
	for _, tuple := range []Tuple{
		{Version: 4, Protocol: TCP, SrcPort: 1, DstPort: 2},
		{Version: 6, Protocol: UDP, SrcPort: 1, DstPort: 2},
		{Version: 4, Protocol: ICMP, DstPort: 8 << 8},
		{Version: 4, Protocol: ICMP, DstPort: 3<<8 | 1},
		{Version: 6, Protocol: ICMPv6, DstPort: 128 << 8},
	} {
		tuple.Src[0], tuple.Dst[0] = 10, 20
		key := Key{Tuple: tuple}
		var descriptors Descriptors
		interner.Pack(&Packet{Key: key}, &descriptors, 0)
		interner.Pack(&Packet{Key: key.Reverse()}, &descriptors, 1)
		Equal(t, fmt.Sprintf("%+v", tuple), descriptors.Packets[0].Key.Reverse(), descriptors.Packets[1].Key)
	}
}

func TestTunnelsAndLabelsLeaveHalfOfTheNumbersToOtherEncapsulations(t *testing.T) {
	for name, nth := range map[string]func(uint32) Encapsulation{
		"tunnels": func(i uint32) Encapsulation { return Inbound(1).InTunnel(TEID, i+1) },
		"labels":  func(i uint32) Encapsulation { return Inbound(1).WithLabel(i + 1) },
	} {
		interner := NewInterner()
		for i := range uint32(MaxEncapsulations) {
			interner.Intern(nth(i), &Extra{})
		}
		got := interner.Intern(Inbound(2), &Extra{})
		Equal(t, "number of a new interface after many "+name, got, MaxEncapsulations/2+1)
	}
}

func TestAnEncapsulationKeepsTheIDsOfTheOuterVLANsWithoutTheirPriority(t *testing.T) {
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

func TestAKeyComesBackWholeWhetherItsEncapsulationHasANumberOrNot(t *testing.T) {
	interner := NewInterner()
	random := rand.New(rand.NewPCG(1, 1))
	numbered := 0
	var descriptors Descriptors
	for i := range 4 * MaxEncapsulations {
		var p, got Packet
		p.Tuple = Tuple{
			Version: 4, Protocol: uint8(i), SrcPort: uint16(i), DstPort: uint16(random.Uint32()),
			Src: [16]byte{1, 2, 3, 4}, Dst: [16]byte{5, 6, 7, 8},
		}
		if i%3 == 0 {
			p.Version = 6
			p.Src[15], p.Dst[8] = 9, 10
		}
		p.Ingress = random.Uint32()
		p.Outbound = i%5 == 0
		p.VLANCount, p.VLANs[0] = 1, uint16(i%4096)
		for range i % 2 * random.IntN(MaxLabels+1) {
			p.PushLabel(LabelEntry{byte(i), byte(i >> 8), 0})
			p.Tunnel, p.TunnelID = TEID, random.Uint32()
		}
		interner.Pack(&p, &descriptors, 0)
		interner.Pack(&p, &descriptors, 1)
		interner.UnpackKey(&descriptors, 1, &got)
		key := descriptors.Packets[0].Key
		Equal(t, "unpacked key", got.Key, p.Key)
		Equal(t, "unpacked deep labels", got.Deep, p.Deep)
		Equal(t, "short key, packed again", descriptors.Packets[1].Key, key)
		Equal(t, "short key, reversed twice", key.Reverse().Reverse(), key)
		if t.Failed() {
			t.Fatalf("for packet %+v", p)
		}
		if key.Rest&OwnEncapsulation == 0 {
			numbered++
		}
	}
	Between(t, "keys whose encapsulation had a number", numbered, MaxEncapsulations/2+1, 2*MaxEncapsulations-1)
}
