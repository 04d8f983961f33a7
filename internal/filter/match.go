package filter

import (
	"encoding/binary"
	"net/netip"

	"flowprobe/internal/flow"
)

// test is a leaf of the expression, with the step that follows each outcome.
type test struct {
	op            operator
	isNegated     bool      // the leaf stands under an odd number of "not"s
	version       uint8     // the IP version of network
	low, span     uint64    // values from low to low+span pass
	network, mask [2]uint64 // the halves of an address; IPv4 fills the top of the first
	yes, no       int       // for each outcome, the index of the next test, or accept or reject
	leaf          *node
}

// These take the place of a test's index, and end the matching.
const accept, reject = -1, -2

// flatten appends the tests of n, which lead to yes if n holds and otherwise to no. It returns the index of the
// test to run first, which is the last that it appends.
func (f *Filter) flatten(n *node, yes, no int, isNegated bool) int {
	switch n.op {
	case opAnd:
		return f.flatten(n.left, f.flatten(n.right, yes, no, isNegated), no, isNegated)
	case opOr:
		return f.flatten(n.left, yes, f.flatten(n.right, yes, no, isNegated), isNegated)
	case opNot:
		return f.flatten(n.left, no, yes, !isNegated)
	}
	t := test{op: n.op, isNegated: isNegated, low: n.low, span: n.high - n.low, yes: yes, no: no, leaf: n}
	if n.numbers != nil || n.addresses != nil {
		t.op = opInSet
	} else if n.net.IsValid() {
		t.setNetwork(n.net)
	}
	f.tests = append(f.tests, t)
	f.Topics |= n.op.topics()
	if n.addresses != nil { // see Record.LacksAddress
		f.Topics |= Finished
	}
	f.readsDirection = f.readsDirection || n.op.isOfDirection() || n.op == opField
	f.seeksTranslations = f.seeksTranslations || n.op >= opNATSrcNet && n.op <= opNATDstPort
	isEnd := n.op >= opSrcNet && n.op <= opDstPort || n.field != nil && n.field.Syntax().LostInAggregates
	f.seeksEnds = f.seeksEnds || isEnd && !isNegated
	return len(f.tests) - 1
}

func (t *test) setNetwork(p netip.Prefix) {
	var addr [16]byte // as in a flow.Tuple
	copy(addr[:], p.Addr().AsSlice())
	t.network = halves(&addr)
	t.mask = [2]uint64{^(^uint64(0) >> p.Bits()), ^(^uint64(0) >> max(p.Bits()-64, 0))}
	t.version = 6
	if p.Addr().Is4() {
		t.version = 4
	}
}

func halves(addr *[16]byte) [2]uint64 {
	return [2]uint64{binary.BigEndian.Uint64(addr[:]), binary.BigEndian.Uint64(addr[8:])}
}

// has reports whether v is in the test's range. A value below low wraps around, so one comparison checks both ends.
func (t *test) has(v uint32) bool { return uint64(v)-t.low <= t.span }

// contains reports whether an address is in the test's network. The caller checks the IP version.
func (t *test) contains(addr *[16]byte) bool {
	return (binary.BigEndian.Uint64(addr[:])^t.network[0])&t.mask[0]|
		(binary.BigEndian.Uint64(addr[8:])^t.network[1])&t.mask[1] == 0
}

// Match reports whether a packet passes a filter that was compiled for packets. It doesn't allocate.
func (f *Filter) Match(p *flow.Packet) bool { return f.MatchRecord(p, nil) }

// MatchRecord reports whether a flow record passes. p has its key, MAC addresses and TCP flags, and r the rest. r
// may be nil unless f.Topics has Finished.
func (f *Filter) MatchRecord(p *flow.Packet, r *Record) bool {
	at := len(f.tests) - 1
	for at >= 0 {
		t := &f.tests[at]
		passes := false
		switch t.op {
		case opVersion:
			passes = t.has(uint32(p.Version))
		case opProtocol:
			passes = t.has(uint32(p.Protocol))
		case opSrcNet:
			passes = p.Version == t.version && t.contains(&p.Src)
		case opDstNet:
			passes = p.Version == t.version && t.contains(&p.Dst)
		case opSrcPort:
			passes = t.has(uint32(p.SrcPort)) && p.HasPorts()
		case opDstPort:
			passes = t.has(uint32(p.DstPort)) && p.HasPorts()
		case opVLAN:
			for _, id := range p.VLANs[:p.VLANCount] {
				passes = passes || t.has(uint32(id))
			}
		case opMPLS:
			for i := range int(p.LabelCount) {
				passes = passes || t.has(p.Label(i))
			}
		default:
			passes = t.leaf.holds(p, r)
		}
		at = t.no
		if passes {
			at = t.yes
		}
	}
	return at == accept
}
