// Package filter selects packets by the common words of tcpdump's language.
// It looks at the decoded flow key, so it sees through tags and tunnels.
package filter

import (
	"net/netip"
	"slices"

	"flowprobe/internal/flow"
)

// Filter is a compiled expression. It may be used by several goroutines.
type Filter struct {
	text string
	root *node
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

// Match reports whether p passes. It doesn't allocate.
func (f *Filter) Match(p *flow.Packet) bool { return f.root.match(p) }

func (f *Filter) String() string { return f.text }

func (n *node) has(v uint32) bool { return v >= n.low && v <= n.high }

func (n *node) match(p *flow.Packet) bool {
	switch n.op {
	case opAnd:
		return n.left.match(p) && n.right.match(p)
	case opOr:
		return n.left.match(p) || n.right.match(p)
	case opNot:
		return !n.left.match(p)
	case opVersion:
		return n.has(uint32(p.Version))
	case opProtocol:
		return n.has(uint32(p.Protocol))
	case opSrcNet:
		return n.net.Contains(p.SrcAddr())
	case opDstNet:
		return n.net.Contains(p.DstAddr())
	case opSrcPort:
		return p.HasPorts() && n.has(uint32(p.SrcPort))
	case opDstPort:
		return p.HasPorts() && n.has(uint32(p.DstPort))
	case opVLAN:
		return slices.ContainsFunc(p.VLANs[:p.VLANCount], func(id uint16) bool { return n.has(uint32(id)) })
	}
	for i := range int(p.LabelCount) {
		if n.has(p.Label(i)) {
			return true
		}
	}
	return false
}

func equals(op operator, v uint32) *node { return &node{op: op, low: v, high: v} }

// join combines two nodes, of which the left may be nil.
func join(op operator, left, right *node) *node {
	if left == nil {
		return right
	}
	return &node{op: op, left: left, right: right}
}
