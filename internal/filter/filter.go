// Package filter selects packets and flow records by expressions in the common part of tcpdump's language, with
// some more words for records. It looks at the decoded flow key, so it sees through tags and tunnels.
//
// An expression is parsed into a tree of nodes, and then flattened into a list of tests. Each test names the test
// to run next for either outcome, so matching needs no recursion.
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
}

// operator is what a node does. Each opDst directly follows its opSrc, which directed relies on.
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
)

// Topics is a set of groups of fields that a filter may read.
type Topics uint8

// The topics.
const (
	Addresses Topics = 1 << iota // the IP version and addresses
	Transport                    // the protocol, the ports and the TCP flags
	Counts                       // packets and octets
	Times                        // the duration
	Rest                         // tags, labels, interfaces, tunnel ids, MAC addresses and the name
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
	case opEgress, opName:
		return Rest | Finished
	}
	return Rest
}

// node is a part of a parsed expression: "and", "or" or "not" with its operands, or a test with its values.
type node struct {
	op          operator
	left, right *node  // "not" has only left
	low, high   uint64 // an inclusive range
	name        string // a host name, or the bytes of a MAC address
	net         netip.Prefix
}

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
