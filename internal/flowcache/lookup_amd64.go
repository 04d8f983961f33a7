package flowcache

import (
	"unsafe"

	"flowprobe/internal/flow"
)

// advance is advancePortably. Go has no prefetch instruction, and a call for
// each one costs as much as counting the packet, so amd64 has the loop in assembly.
func (c *Cache) advance(in *flow.Descriptors, step int) int {
	if c.portable {
		return c.advancePortably(in, step)
	}
	return advance(c, in, step)
}

//go:noescape
func advance(c *Cache, in *flow.Descriptors, step int) int

// What the assembly needs of package flow. It gets this package's own offsets from the compiler.
//
//nolint:unused // the linter does not read assembly
const (
	briefsLen       = unsafe.Offsetof(flow.Descriptors{}.Len)
	briefsAddresses = unsafe.Offsetof(flow.Descriptors{}.Addresses)
	briefsContexts  = unsafe.Offsetof(flow.Descriptors{}.Extras) + unsafe.Offsetof(flow.Extra{}.Encapsulation)
	extraSize       = unsafe.Sizeof(flow.Extra{})

	// The offsets of the first packet's fields in Briefs.
	packets         = unsafe.Offsetof(flow.Descriptors{}.Packets)
	packetAddresses = packets + unsafe.Offsetof(flow.Descriptor{}.Key)
	packetRest      = packetAddresses + unsafe.Offsetof(flow.ShortKey{}.Rest)
	packetTime      = packets + unsafe.Offsetof(flow.Descriptor{}.Time)
	packetOctets    = packets + unsafe.Offsetof(flow.Descriptor{}.Octets)
	packetCount     = packets + unsafe.Offsetof(flow.Descriptor{}.Count)
	packetTCPFlags  = packets + unsafe.Offsetof(flow.Descriptor{}.TCPFlags)
	packetTTL       = packets + unsafe.Offsetof(flow.Descriptor{}.TTL)
	packetRare      = packets + unsafe.Offsetof(flow.Descriptor{}.Rare)
	packetSize      = unsafe.Sizeof(flow.Descriptor{})

	isIPv6     = flow.IsIPv6
	ownContext = flow.OwnEncapsulation
)

// These fail to compile if a size that the assembly relies on changes.
var (
	_ [32]byte = [unsafe.Sizeof(flow.Addresses{})]byte{}
	_ [24]byte = [unsafe.Sizeof(flow.Encapsulation{})]byte{}
	_ [32]byte = [unsafe.Sizeof(extra{})]byte{}
)
