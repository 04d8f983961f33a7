// Package filter selects packets and records by the common words of tcpdump's
// language, and some more. It looks at the decoded flow key, so it sees through tags and tunnels.
package filter

import (
	"net/netip"
)

// Filter is a compiled expression. It may be used by several goroutines.
type Filter struct {
	text  string
	tests []test // the last comes first
	// Topics is what it looks at.
	Topics Topics
}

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
	// Only a finished record can answer the rest.
	opFlags
	opEgress
	opName
	opPackets
	opOctets
	opDuration
)

// Topics is a set of things that a filter may look at.
type Topics uint8

// The topics.
const (
	Addresses Topics = 1 << iota
	Transport        // the protocol, the ports and the TCP flags
	Counts
	Times
	Rest
	// Finished stands for what only a Record has.
	Finished
)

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

// node is an operator with its operands, or a test with its values.
type node struct {
	op          operator
	left, right *node
	low, high   uint64 // an inclusive range
	name        string
	net         netip.Prefix
}

func (f *Filter) String() string { return f.text }

func equals(op operator, v uint64) *node { return &node{op: op, low: v, high: v} }

// join combines two nodes, of which the left may be nil.
func join(op operator, left, right *node) *node {
	if left == nil {
		return right
	}
	return &node{op: op, left: left, right: right}
}
