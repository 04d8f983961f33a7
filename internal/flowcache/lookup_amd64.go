package flowcache

import (
	"unsafe"

	"flowprobe/internal/flow"
)

// advance does the work of advancePortably. Go has no prefetch instruction, and a call for each prefetch costs as
// much as counting the packet, so amd64 has the loop in assembly.
func (c *Cache) advance(in *flow.Descriptors, step int) int {
	if c.portable {
		return c.advancePortably(in, step)
	}
	return advance(c, in, step)
}

//go:noescape
func advance(c *Cache, in *flow.Descriptors, step int) int

// The offsets, sizes and flags of package flow that the assembly needs. The compiler provides only those of this
// package, in go_asm.h.
//
//nolint:unused // the linter does not read assembly
const (
	descriptorsLen            = unsafe.Offsetof(flow.Descriptors{}.Len)
	descriptorsAddresses      = unsafe.Offsetof(flow.Descriptors{}.Addresses)
	descriptorsExtras         = unsafe.Offsetof(flow.Descriptors{}.Extras)
	descriptorsEncapsulations = descriptorsExtras + unsafe.Offsetof(flow.Extra{}.Encapsulation)
	extraSize                 = unsafe.Sizeof(flow.Extra{})

	// The offsets of the first packet's fields in flow.Descriptors.
	firstPacket     = unsafe.Offsetof(flow.Descriptors{}.Packets)
	packetAddresses = firstPacket + unsafe.Offsetof(flow.Descriptor{}.Key)
	packetRest      = packetAddresses + unsafe.Offsetof(flow.ShortKey{}.Rest)
	packetTime      = firstPacket + unsafe.Offsetof(flow.Descriptor{}.Time)
	packetOctets    = firstPacket + unsafe.Offsetof(flow.Descriptor{}.Octets)
	packetCount     = firstPacket + unsafe.Offsetof(flow.Descriptor{}.Count)
	packetTCPFlags  = firstPacket + unsafe.Offsetof(flow.Descriptor{}.TCPFlags)
	packetTTL       = firstPacket + unsafe.Offsetof(flow.Descriptor{}.TTL)
	packetRare      = firstPacket + unsafe.Offsetof(flow.Descriptor{}.Rare)
	packetSize      = unsafe.Sizeof(flow.Descriptor{})

	isIPv6           = flow.IsIPv6
	ownEncapsulation = flow.OwnEncapsulation
)

// These fail to compile if a size that the assembly relies on changes.
var (
	_ [32]byte = [unsafe.Sizeof(flow.Addresses{})]byte{}
	_ [24]byte = [unsafe.Sizeof(flow.Encapsulation{})]byte{}
	_ [32]byte = [unsafe.Sizeof(extra{})]byte{}
)
