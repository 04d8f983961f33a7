// Package filter selects packets by the common words of tcpdump's language.
// It looks at the decoded flow key, so it sees through tags and tunnels.
package filter

import (
	"net/netip"
)

// Filter is a compiled expression. It may be used by several goroutines.
type Filter struct {
	text  string
	tests []test // the last comes first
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
)

// node is an operator with its operands, or a test with its values.
type node struct {
	op          operator
	left, right *node
	low, high   uint32 // an inclusive range
	net         netip.Prefix
}

func (f *Filter) String() string { return f.text }

func equals(op operator, v uint32) *node { return &node{op: op, low: v, high: v} }

// join combines two nodes, of which the left may be nil.
func join(op operator, left, right *node) *node {
	if left == nil {
		return right
	}
	return &node{op: op, left: left, right: right}
}
