package filter

// This file tells whether a record that did not pass may yet be what the user is looking for.

import (
	"net/netip"
	"strings"

	"flowprobe/internal/flow"
)

// SeeksEnds reports whether the filter tests an address or a port, so that a NAT or aggregation can hide a flow.
func (f *Filter) SeeksEnds() bool { return f.seeksEnds }

// SeeksTranslations reports whether the filter has the word "nat".
func (f *Filter) SeeksTranslations() bool { return f.seeksTranslations }

// matchSupposing is MatchRecord with some false leaves taken to be true. It returns the first leaf that was, if the
// record then passes, and otherwise nil.
func (f *Filter) matchSupposing(p *flow.Packet, r *Record, suppose func(*test) bool) (supposed *node) {
	at := len(f.tests) - 1
	for at >= 0 {
		t := &f.tests[at]
		at = t.no
		if t.leaf.holds(p, r) {
			at = t.yes
		} else if !t.isNegated && suppose(t) {
			at = t.yes
			if supposed == nil {
				supposed = t.leaf
			}
		}
	}
	if at != accept {
		return nil
	}
	return supposed
}

// MissedByTranslation takes a record with a translation, which did not pass. If it would pass with its addresses and
// ports after translation, the result is a term that it missed, such as "host 192.0.2.10", and otherwise "".
func (f *Filter) MissedByTranslation(p *flow.Packet, r *Record) (term string) {
	leaf := f.matchSupposing(p, r, func(t *test) bool {
		switch n := t.leaf; n.op {
		case opSrcNet, opDstNet:
			return n.hasAddress(r.NAT.Addrs[n.op-opSrcNet])
		case opSrcPort, opDstPort:
			return n.hasTranslatedPort(r.NAT, flow.Side(n.op-opSrcPort))
		}
		return false
	})
	if leaf == nil {
		return ""
	}
	words := []string{leaf.direction, "port", leaf.typed}
	if leaf.net.IsValid() && !leaf.net.IsSingleIP() {
		words[1] = "net"
	} else if leaf.kind == Address {
		words[1] = "host"
	}
	if leaf.typed == "" || len(leaf.typed) > 100 {
		words[2] = "..."
	}
	return strings.TrimSpace(strings.Join(words, " "))
}

// MissedByAggregation takes an aggregate that did not pass, and reports whether a flow in it might have. The aggregate
// keeps the given number of bits of each address, and has 0 for the ports that it leaves out.
func (f *Filter) MissedByAggregation(p *flow.Packet, r *Record, kept [flow.Sides]uint8) bool {
	return nil != f.matchSupposing(p, r, func(t *test) bool {
		switch n := t.leaf; n.op {
		case opSrcNet, opDstNet:
			side := flow.Side(n.op - opSrcNet)
			prefix := netip.PrefixFrom(addressOf(p, side), int(kept[side]))
			return n.net.Overlaps(prefix) ||
				n.addresses != nil && !prefix.IsSingleIP() && n.addresses.hasFamily(p.Version)
		case opSrcPort:
			return p.HasPorts() && p.SrcPort == 0
		case opDstPort:
			return p.HasPorts() && p.DstPort == 0
		case opField:
			return n.field.Syntax().LostInAggregates
		}
		return false
	})
}
