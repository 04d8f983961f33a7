// Package filter selects packets and flow records by expressions in the common part of tcpdump's language, with
// some more words for records. It looks at the decoded flow key, so it sees through tags and tunnels. It knows no
// field of a record by name: a caller supplies those through the interface Fields.
//
// An expression is parsed into a tree of nodes, in which long chains of alternatives are folded into sets. The tree is
// then flattened into a list of tests. Each test keeps its leaf, and names the test to run next for either outcome,
// so matching needs no recursion.
package filter

import (
	"net/netip"
)

// Filter is a compiled expression. It may be used by several goroutines.
type Filter struct {
	text  string
	tests []test // matching starts at the last, and each test leads only to earlier ones
	// Topics are the groups of fields that the filter reads. A caller need not decode the others.
	Topics Topics
	// Fields are those that the expression names. What they read is not among the Topics.
	Fields []Field
	// Lists are the files that the expression names.
	Lists []List

	readsDirection, seeksEnds, seeksTranslations bool // see the methods
}

// operator is what a node does. Each opDst directly follows its opSrc, and the four of NAT are in the order of
// those without it. The parser relies on both.
type operator uint8

const (
	opAnd operator = iota
	opOr
	opNot
	opVersion
	opProtocol
	opSrcNet
	opDstNet
	opSrcPort
	opDstPort
	opVLAN
	opMPLS
	opIngress
	opTunnel
	opSrcMAC
	opDstMAC
	opFlags // refused for packets, like the rest
	// The remaining operators read a Record.
	opEgress
	opName
	opPackets
	opOctets
	opDuration
	opNATSrcNet
	opNATDstNet
	opNATSrcPort
	opNATDstPort
	opField // some fields can be read from a packet too
	opInSet // only in a test, whose leaf has the real operator and a set
)

// Topics is a set of groups of fields that a filter may read.
type Topics uint8

// The topics.
const (
	Addresses Topics = 1 << iota // the IP version and addresses
	Transport                    // the protocol, the ports and the TCP flags
	Counts                       // packets and octets
	Times                        // the duration
	Rest                         // tags, labels, interfaces, tunnel ids, MAC addresses, the name and NAT
	// Finished is set beside another topic if the filter reads a Record.
	Finished
)

// topics returns the groups of fields that a test with this operator reads.
func (op operator) topics() Topics {
	switch op {
	case opVersion, opSrcNet, opDstNet:
		return Addresses
	case opProtocol, opSrcPort, opDstPort, opFlags:
		return Transport
	case opPackets, opOctets:
		return Counts | Finished
	case opDuration:
		return Times | Finished
	case opEgress, opName, opNATSrcNet, opNATDstNet, opNATSrcPort, opNATDstPort:
		return Rest | Finished
	case opField:
		return Finished
	}
	return Rest
}

// node is a part of a parsed expression: "and", "or" or "not" with its operands, or a leaf with its values.
type node struct {
	op          operator
	kind        Kind
	left, right *node // "not" has only left
	field       Field // of opField

	// A leaf has one of these values, by its kind,
	low, high uint64 // an inclusive range
	net       netip.Prefix
	text      string
	orders    uint8 // how a record's text may compare with text
	// or else one of these sets.
	numbers   *numberSet
	addresses *addressSet
	texts     *textSet

	direction, typed string // of an address or a port: "src", "dst" or "", and the value, to be quoted in a hint
}

// The bits of node.orders.
const (
	lessOrder = 1 << iota
	equalOrder
	greaterOrder
	anyOrder = 1<<iota - 1
)

// String returns the expression as it was written.
func (f *Filter) String() string { return f.text }

// equals returns a test for one value.
func equals(op operator, v uint64) *node { return &node{op: op, low: v, high: v} }

// join combines two nodes with opAnd or opOr. If left is nil, it returns right.
func join(op operator, left, right *node) *node {
	if left == nil {
		return right
	}
	return &node{op: op, left: left, right: right}
}
