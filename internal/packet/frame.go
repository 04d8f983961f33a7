package packet

import (
	"strings"
	"unsafe"

	"golang.org/x/sys/cpu"
)

// Frame is one captured frame and what its source knows about it.
type Frame struct {
	Data      []byte // the captured bytes; the source owns them
	Time      int64  // nanoseconds since 1970
	Length    uint32 // on the wire
	Interface uint32
	LinkType  LinkType
	// Tagged says that the kernel took the outer VLAN tag out of Data, and
	// VLAN is that tag's control information.
	VLAN     uint16
	Tagged   bool
	Outbound bool // it was leaving by Interface
	// SegmentSize is the payload of each segment, if offload merged several
	// packets into this frame.
	SegmentSize uint16
}

// SetOrigin marks the frame as one that arrived on an interface, untouched by offloads.
func (f *Frame) SetOrigin(ifindex uint32, link LinkType) {
	f.Interface = ifindex
	*f.hints() = hintsOf(link)
}

// hints returns the fields from Link to SegmentSize as one word, so that
// the packet path sets or tests them all with one instruction.
func (f *Frame) hints() *uint64 { return (*uint64)(unsafe.Pointer(&f.LinkType)) }

// This fails to compile if those fields no longer fill one word.
var _ [8]byte = [unsafe.Sizeof(Frame{}) - unsafe.Offsetof(Frame{}.LinkType)]byte{}

// hintsOf returns the hints of a frame that has only a link type.
func hintsOf(link LinkType) uint64 {
	if cpu.IsBigEndian {
		return uint64(link) << 48
	}
	return uint64(link)
}

// Fate is what became of a frame. Each frame has exactly one.
type Fate uint8

// The fates of a frame.
const (
	Metered Fate = iota
	NotIP
	Malformed
	Filtered
	NotSampled
	Duplicate
	EgressCopy   // of a packet that is counted inbound; the flow cache decides this
	Continuation // a later fragment of a tunnel packet that is counted already
	Fates        // the number of fates
)

func (f Fate) String() string {
	return [Fates]string{"metered", "not IP", "malformed", "filtered", "not sampled", "duplicate", "egress copy", "tunnel continuation"}[f]
}

// Key returns the name that files and metrics have for the fate.
func (f Fate) Key() string { return strings.ToLower(strings.ReplaceAll(f.String(), " ", "_")) }

// Counts accounts for the frames that a decoder was given.
type Counts struct {
	Fates [Fates]uint64
	// Split is the packets beyond the first in frames that offload or 802.11 merged.
	// Each has a fate, as a frame of its own.
	Split     uint64
	LabelsCut uint64 // packets with more than flow.MaxLabels labels
	// Foreign is the frames that are not IP, nor ARP or the like.
	Foreign    uint64
	NotIPTypes CommonTypes
}

// Add adds the counts of another decoder.
func (c *Counts) Add(other *Counts) {
	for fate, n := range other.Fates {
		c.Fates[fate] += n
	}
	c.Split += other.Split
	c.LabelsCut += other.LabelsCut
	c.Foreign += other.Foreign
	c.NotIPTypes.Add(&other.NotIPTypes)
}
