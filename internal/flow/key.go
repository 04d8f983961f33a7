// Package flow defines the values that travel from the decoder to the sinks:
// the flow key, a decoded packet and an expired flow. None holds a pointer, so
// tables of them are invisible to the garbage collector.
package flow

import (
	"encoding/binary"
	"net/netip"
)

// Limits of a key.
const (
	MaxVLANs  = 3   // further tags are skipped
	MaxEgress = 128 // further egress interfaces are not listed, and the cut is counted
	MaxLabels = 16  // further labels are skipped, and the cut is counted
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

// TupleOffsets are the offsets of a Tuple's parts in a record of some format, in network order.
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
	Ingress    uint32 // of an outbound Packet: the interface that it left by
	TunnelID   uint32
	VLANs      [MaxVLANs]uint16 // outermost first
	Tunnel     Tunnel
	Outbound   bool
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

// Hash is the same for both directions of a flow, in every run and on every
// probe. It decides which collector or partition gets a record.
func (t *Tuple) Hash() uint64 {
	mix := func(x uint64) uint64 {
		x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
		x = (x ^ x>>27) * 0x94d049bb133111eb
		return x ^ x>>31
	}
	end := func(addr *[16]byte, port uint16) uint64 {
		if !t.HasPorts() {
			port = 0
		}
		return mix(mix(mix(binary.BigEndian.Uint64(addr[:]))^binary.BigEndian.Uint64(addr[8:])) ^ uint64(port))
	}
	return mix(end(&t.Src, t.SrcPort) + end(&t.Dst, t.DstPort) + uint64(t.Protocol))
}

// Reverse returns the key of the packets that answer those of k.
func (k Key) Reverse() Key {
	k.Src, k.Dst = k.Dst, k.Src
	if !k.IsICMP() {
		k.SrcPort, k.DstPort = k.DstPort, k.SrcPort
		return k
	}
	request, reply := uint16(8<<8), uint16(0)
	if k.Version == 6 {
		request, reply = 128<<8, 129<<8
	}
	if k.DstPort == request || k.DstPort == reply {
		k.DstPort ^= request ^ reply
	}
	return k
}
