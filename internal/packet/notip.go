package packet

import (
	"cmp"
	"fmt"
	"slices"
)

// EtherType is the last type field that was read in a frame that is not IP.
type EtherType uint16

// An 802.3 frame has a length in place of its type. It counts under llc if it is of a link control protocol such as
// STP, IS-IS or CDP, and otherwise under otherLLC.
const llc, otherLLC EtherType = 4, 5

// etherTypeIn returns the EtherType to count a frame under, given its type field and the bytes b that follow it.
func etherTypeIn(field uint16, b []byte) EtherType {
	const (
		spanningTree = 0x4242 // LLC's two service access points
		isis         = 0xfefe
		vendor       = 0xaaaa // SNAP, in which an organization's code follows
		cisco        = "\x00\x00\x0c"
	)
	switch {
	case field > maxLengthField:
		return EtherType(field)
	case len(b) < 8 || be16(b) != spanningTree && be16(b) != isis && be16(b) != vendor:
		return otherLLC
	// Cisco's ISL has the same start as CDP and its relatives, but carries traffic.
	case be16(b) == vendor && string(b[3:6]) == cisco && b[6] != 0x20 && (b[6] != 1 || b[7] > 0x11):
		return otherLLC
	}
	return llc
}

// classify returns the name of a well-known type, or "". Link control protocols are found on every link, and carry
// none of its traffic.
func (t EtherType) classify() (name string, isLinkControl bool) {
	switch t {
	case llc:
		return "STP, CDP and the like", true
	case 0x0806:
		return "ARP", true
	case 0x0842:
		return "Wake-on-LAN", true
	case 0x6002:
		return "MOP", true
	case 0x8035:
		return "RARP", true
	case 0x8808:
		return "flow control", true
	case 0x8809:
		return "LACP", true
	case 0x8863:
		return "PPPoE discovery", true
	case 0x888e:
		return "802.1X", true
	case 0x88cc:
		return "LLDP", true
	case 0x88f7:
		return "PTP", true
	case 0x8902:
		return "CFM", true
	case 0x9000:
		return "loopback", true
	case etherPPPoE:
		return "PPPoE", false
	case 0x22f3:
		return "TRILL", false
	case etherMPLS:
		return "MPLS", false
	case etherMACsec:
		return "encrypted MACsec", false
	case 0x8906:
		return "FCoE", false
	case 0x8915:
		return "RoCE", false
	}
	return "", false
}

func (t EtherType) String() string {
	switch name, _ := t.classify(); {
	case t == llc:
		return "802.3 (" + name + ")"
	case t == otherLLC:
		return "802.3"
	case name != "":
		return fmt.Sprintf("%#04x (%s)", uint16(t), name)
	}
	return fmt.Sprintf("%#04x", uint16(t))
}

// TypeCount packs a number of frames above an EtherType in the low 16 bits, so that values sort by frames.
type TypeCount uint64

// Type returns the EtherType.
func (c TypeCount) Type() EtherType { return EtherType(c) }

// Frames returns the number of frames that had the EtherType.
func (c TypeCount) Frames() uint64 { return uint64(c >> 16) }

// CommonTypes holds the commonest EtherTypes, in no order.
type CommonTypes [6]TypeCount

// set records a type's number of frames. A type that has no entry replaces the rarest, if it has more frames.
func (c *CommonTypes) set(t EtherType, frames uint64) {
	at := slices.IndexFunc(c[:], func(known TypeCount) bool { return known.Type() == t })
	if at < 0 {
		at = slices.Index(c[:], slices.Min(c[:]))
	}
	c[at] = max(c[at], TypeCount(frames<<16)|TypeCount(t))
}

// Add adds the counts of another decoder.
func (c *CommonTypes) Add(other *CommonTypes) {
	for _, count := range other {
		frames := count.Frames()
		for _, known := range c {
			if known.Type() == count.Type() {
				frames += known.Frames()
			}
		}
		c.set(count.Type(), frames)
	}
}

// Sorted returns the types that were seen, the commonest first.
func (c *CommonTypes) Sorted() []TypeCount {
	seen := slices.DeleteFunc(slices.Clone(c[:]), func(count TypeCount) bool { return count == 0 })
	slices.SortFunc(seen, func(a, b TypeCount) int { return cmp.Compare(b, a) })
	return seen
}

// countNotIP counts the current frame, which is not IP, in Counts.Foreign and Counts.NotIPTypes.
func (d *Decoder) countNotIP() {
	t := d.state.etherType
	if _, isLinkControl := t.classify(); !isLinkControl && !d.state.isLinkControl {
		d.Counts.Foreign++
	}
	if t != 0 { // some link types have no type field
		d.framesOfType[t]++
		d.Counts.NotIPTypes.set(t, d.framesOfType[t])
	}
}
