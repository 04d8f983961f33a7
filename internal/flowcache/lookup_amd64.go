package flowcache

import (
	"unsafe"

	"flowprobe/internal/flow"
)

// advance is advancePortably. Go has no prefetch instruction, and a call for
// each one costs as much as counting the packet, so amd64 has the loop in assembly.
func (c *Cache) advance(in *flow.Briefs, step int) int {
	if c.portable {
		return c.advancePortably(in, step)
	}
	return advance(c, in, step)
}

//go:noescape
func advance(c *Cache, in *flow.Briefs, step int) int

// What the assembly needs of package flow. It gets this package's own offsets from the compiler.
//
//nolint:unused // the linter does not read assembly
const (
	briefsLen       = unsafe.Offsetof(flow.Briefs{}.Len)
	briefsAddresses = unsafe.Offsetof(flow.Briefs{}.Addresses)
	briefsContexts  = unsafe.Offsetof(flow.Briefs{}.Extras) + unsafe.Offsetof(flow.Extra{}.Context)
	extraSize       = unsafe.Sizeof(flow.Extra{})

	// The offsets of the first packet's fields in Briefs.
	packets         = unsafe.Offsetof(flow.Briefs{}.Packets)
	packetAddresses = packets + unsafe.Offsetof(flow.Brief{}.Key)
	packetRest      = packetAddresses + unsafe.Offsetof(flow.ShortKey{}.Rest)
	packetTime      = packets + unsafe.Offsetof(flow.Brief{}.Time)
	packetOctets    = packets + unsafe.Offsetof(flow.Brief{}.Octets)
	packetCount     = packets + unsafe.Offsetof(flow.Brief{}.Count)
	packetTCPFlags  = packets + unsafe.Offsetof(flow.Brief{}.TCPFlags)
	packetTTL       = packets + unsafe.Offsetof(flow.Brief{}.TTL)
	packetRare      = packets + unsafe.Offsetof(flow.Brief{}.Rare)
	packetSize      = unsafe.Sizeof(flow.Brief{})

	isIPv6     = flow.IsIPv6
	ownContext = flow.OwnContext
)

// These fail to compile if a size that the assembly relies on changes.
var (
	_ [32]byte = [unsafe.Sizeof(flow.Addresses{})]byte{}
	_ [24]byte = [unsafe.Sizeof(flow.Context{})]byte{}
	_ [32]byte = [unsafe.Sizeof(extra{})]byte{}
)
