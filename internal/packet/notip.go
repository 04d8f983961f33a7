package packet

import (
	"cmp"
	"fmt"
	"slices"
)

// EtherType is the last type field that was read in a frame that is not IP.
type EtherType uint16

// These stand for any 802.3 length: of the link's own protocols, and of others.
const llc, otherLLC EtherType = 4, 5

// etherTypeIn goes by a type field, and what follows it.
func etherTypeIn(field uint16, b []byte) EtherType {
	const spanningTree, isis, vendor, cisco = 0x4242, 0xfefe, 0xaaaa, "\x00\x00\x0c"
	switch {
	case field > maxLengthField:
		return EtherType(field)
	case len(b) < 8 || be16(b) != spanningTree && be16(b) != isis && be16(b) != vendor:
		return otherLLC
	case be16(b) == vendor && string(b[3:6]) == cisco && b[6] != 0x20 && (b[6] != 1 || b[7] > 0x11): // not CDP and its kin, but ISL
		return otherLLC
	}
	return llc
}

// about names the well-known types. The routine ones are on every link, and
// carry none of its traffic.
func (t EtherType) about() (name string, routine bool) {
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
	switch name, _ := t.about(); {
	case t == llc:
		return "802.3 (" + name + ")"
	case t == otherLLC:
		return "802.3"
	case name != "":
		return fmt.Sprintf("%#04x (%s)", uint16(t), name)
	}
	return fmt.Sprintf("%#04x", uint16(t))
}

// TypeCount is an EtherType below its number of frames.
type TypeCount uint64

// Type returns the EtherType.
func (c TypeCount) Type() EtherType { return EtherType(c) }

// Frames returns how many had it.
func (c TypeCount) Frames() uint64 { return uint64(c >> 16) }

// CommonTypes holds the commonest EtherTypes, in no order.
type CommonTypes [6]TypeCount

// set gives a type its number of frames, if that is among the highest.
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

// countNotIP notes what the current frame is instead.
func (d *Decoder) countNotIP() {
	t := d.found.etherType
	if _, routine := t.about(); !routine && !d.found.routine {
		d.Counts.Foreign++
	}
	if t != 0 { // some links have none
		d.framesOfType[t]++
		d.Counts.NotIPTypes.set(t, d.framesOfType[t])
	}
}
