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
	Interface uint32 // the index of the interface that it was seen on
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

// SetOrigin sets the frame's interface and link type. It also clears the fields after LinkType, which makes it an
// inbound frame that no offload has touched.
func (f *Frame) SetOrigin(ifindex uint32, link LinkType) {
	f.Interface = ifindex
	*f.metadataWord() = metadataWordOf(link)
}

// metadataWord returns the fields from LinkType to SegmentSize as one word, so that the packet path sets or tests
// them all with one instruction.
func (f *Frame) metadataWord() *uint64 { return (*uint64)(unsafe.Pointer(&f.LinkType)) }

// This fails to compile if the fields from LinkType on no longer fill exactly one word.
var _ [8]byte = [unsafe.Sizeof(Frame{}) - unsafe.Offsetof(Frame{}.LinkType)]byte{}

// metadataWordOf returns the metadata word of a frame that has a link type and zero in the other fields.
func metadataWordOf(link LinkType) uint64 {
	if cpu.IsBigEndian {
		return uint64(link) << 48
	}
	return uint64(link)
}

// Fate is what became of a frame. Each frame has exactly one.
type Fate uint8

// The fates of a frame.
const (
	Metered Fate = iota // passed to the flow cache
	NotIP
	Malformed
	Filtered // rejected by Config.Filter
	NotSampled
	Duplicate    // a mirror's further copy of a recent packet
	EgressCopy   // the outbound copy of a packet that is counted inbound; the flow cache decides this
	Continuation // a later fragment of a tunnel packet that is counted already
	Fates        // the number of fates
)

func (f Fate) String() string {
	return [Fates]string{
		"metered", "not IP", "malformed", "filtered", "not sampled", "duplicate", "egress copy", "tunnel continuation",
	}[f]
}

// Key returns the name that files and metrics have for the fate.
func (f Fate) Key() string { return strings.ToLower(strings.ReplaceAll(f.String(), " ", "_")) }

// Counts accounts for the frames that a decoder was given.
type Counts struct {
	Fates [Fates]uint64 // packets by fate
	// Split counts the packets beyond the first in frames that offload or 802.11 merged. Each has a fate, as if it
	// were a frame of its own.
	Split     uint64
	LabelsCut uint64 // packets with more than flow.MaxLabels labels
	// Foreign counts the frames that are neither IP nor of a link control protocol such as ARP. They are traffic
	// that goes unmetered.
	Foreign    uint64
	NotIPTypes CommonTypes // the commonest EtherTypes of all frames that are not IP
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
