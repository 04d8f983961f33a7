// Package flow defines the values that travel from the decoder to the sinks.
//
// A decoded Packet has a full Key. The Interner shrinks it to a Descriptor with a ShortKey, which is what the flow
// cache counts; the decoder's quick paths make descriptors directly. An expired flow leaves the cache as a Record
// in a Batch. None of these values, apart from the Batch, holds a pointer, so tables of them cost the garbage
// collector nothing.
package flow

import (
	"encoding/binary"
	"net/netip"
)

// Limits of a key.
const (
	MaxVLANs  = 3   // further tags are skipped
	MaxEgress = 128 // further egress interfaces are not listed, and their packets are counted as cut
	MaxLabels = 16  // further labels are skipped, and the packet is counted as cut
	TopLabels = 3   // labels inside Key; the others are in DeepLabels
)

// Tuple is the innermost 5-tuple of a packet.
type Tuple struct {
	Src, Dst [16]byte // IPv4 takes the first four octets
	SrcPort  uint16
	DstPort  uint16 // for ICMP and ICMPv6: type<<8 | code
	Protocol uint8
	Version  uint8 // 4 or 6
}

// TupleOffsets says where the parts of a Tuple lie, in network order, in an encoded record. It lets a filter test a
// record without decoding it.
type TupleOffsets struct {
	Src, Dst, SrcPort, DstPort, Protocol int
	Version                              uint8
}

// Key is the flow key. It fills one cache line and has no padding, so it can
// be hashed and compared as eight words.
type Key struct {
	Tuple
	VLANCount  uint8
	LabelCount uint8
	Ingress    uint32 // the interface; in an outbound Packet, the one that it left by
	TunnelID   uint32
	VLANs      [MaxVLANs]uint16 // outermost first
	Tunnel     Tunnel
	Outbound   bool   // the packet was seen leaving; in a Record, the flow was seen only leaving
	Labels     uint64 // the top label values, 20 bits each, from bit 0 up
}

// Tunnel says what kind of identifier Key.TunnelID is.
type Tunnel uint8

// The kinds of tunnel identifier.
const (
	NoTunnelID Tunnel = iota
	GREKey
	VNI
	TEID
	ERSPANSession
)

func (t Tunnel) String() string { return [...]string{"", "gre", "vni", "teid", "erspan"}[t] }

// SrcAddr returns the source address.
func (t *Tuple) SrcAddr() netip.Addr { return t.addr(&t.Src) }

// DstAddr returns the destination address.
func (t *Tuple) DstAddr() netip.Addr { return t.addr(&t.Dst) }

func (t *Tuple) addr(a *[16]byte) netip.Addr {
	if t.Version == 4 {
		return netip.AddrFrom4([4]byte(a[:4]))
	}
	return netip.AddrFrom16(*a)
}

// Hash returns a hash that is the same for both directions of a flow, in every run and release and on every probe.
// It decides which collector or partition gets a record.
func (t *Tuple) Hash() uint64 {
	mix := func(x uint64) uint64 { // the finalizer of SplitMix64
		x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
		x = (x ^ x>>27) * 0x94d049bb133111eb
		return x ^ x>>31
	}
	endpoint := func(addr *[16]byte, port uint16) uint64 {
		if !t.HasPorts() {
			port = 0
		}
		high, low := binary.BigEndian.Uint64(addr[:]), binary.BigEndian.Uint64(addr[8:])
		return mix(mix(mix(high)^low) ^ uint64(port))
	}
	return mix(endpoint(&t.Src, t.SrcPort) + endpoint(&t.Dst, t.DstPort) + uint64(t.Protocol))
}

// Reverse returns the key of the packets that answer those of k.
func (k Key) Reverse() Key {
	k.Src, k.Dst = k.Dst, k.Src
	if !k.IsICMP() {
		k.SrcPort, k.DstPort = k.DstPort, k.SrcPort
		return k
	}
	request, reply := uint16(8<<8), uint16(0) // the echo types
	if k.Version == 6 {
		request, reply = 128<<8, 129<<8
	}
	if k.DstPort == request || k.DstPort == reply {
		k.DstPort ^= request ^ reply
	}
	return k
}
