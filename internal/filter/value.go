package filter

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"flowprobe/internal/flow"
)

// parseNumber reads a number up to limit, in decimal, 0x hexadecimal or 0 octal, as tcpdump does.
func parseNumber(word string, limit uint64) (uint64, bool) {
	n, err := strconv.ParseUint(word, 0, 32)
	return n, err == nil && n <= limit
}

// tag parses the optional id after "vlan" or "mpls". Without an id, the test passes for any tag or label.
func (p *parser) tag(s subject) *node {
	if word := p.peek(0); word == "" || word[0] < '0' || word[0] > '9' {
		p.last = qualifiers{}
		return s.test(node{high: math.MaxUint32})
	}
	return p.repeatable(s)
}

// value parses the value or the relation that follows the qualifiers q, and returns the whole test.
func (p *parser) value(q qualifiers) *node {
	s := subject{op: opSrcPort, syntax: portSyntax, hasEnds: true, direction: q.direction}
	if q.kind == "host" || q.kind == "net" {
		s.op, s.syntax = opSrcNet, addressSyntax
	}
	if q.isTranslated {
		s.op += opNATSrcNet - opSrcNet
	}
	if q.kind == "proto" {
		return join(opAnd, protocolWords[q.protocol], p.protocol())
	} else if p.isRelation(0) {
		return join(opAnd, protocolWords[q.protocol], p.relation(s))
	}
	var leaf *node
	word := p.peek(0)
	if s.syntax == addressSyntax {
		leaf = p.network(q)
	} else {
		looksLikeRange := strings.Contains(word, "-") && word[0] <= '9' // a service's name may have a dash too
		leaf = p.ports(q.kind == "portrange" || looksLikeRange)
	}
	if leaf == nil {
		return nil
	}
	p.at++
	if leaf.typed = word; leaf.net.IsValid() && !leaf.net.IsSingleIP() {
		leaf.typed = leaf.net.String()
	}
	return join(opAnd, protocolWords[q.protocol], s.test(*leaf))
}

// directed takes a test of the source, and returns it for the ends that a direction of qualifiers names.
func directed(src *node, direction string) *node {
	dst := *src
	dst.op++
	switch direction {
	case "src":
		src.direction = direction
		return src
	case "dst":
		dst.direction = direction
		return &dst
	case "and":
		return join(opAnd, src, &dst)
	}
	return join(opOr, src, &dst)
}

// protocol parses an IP protocol's name or number, or a relation of the field "proto".
func (p *parser) protocol() *node {
	if p.isRelation(0) && p.text[p.spans[p.at-1].start:p.spans[p.at-1].end] == "proto" {
		p.at--
		return p.fieldTerm()
	}
	word := strings.TrimPrefix(p.peek(0), `\`)
	n, ok := parseNumber(word, 255)
	if number, isName := flow.ProtocolNumber(word); !ok && isName {
		n, ok = uint64(number), true
	}
	if !ok {
		return p.unexpected("a protocol name or a number up to 255")
	}
	p.at++
	return equals(opProtocol, n)
}

// parsePort reads a port number, or the name of a TCP or UDP service.
func parsePort(word string) (uint64, bool) {
	if word == "" || word[0] < 'a' {
		return parseNumber(word, 0xffff)
	}
	for _, network := range []string{"tcp", "udp"} {
		if n, err := net.LookupPort(network, word); err == nil {
			return uint64(n), true
		}
	}
	return 0, false
}

// ports reads the next word as a source port or, if isRange allows, a range. It leaves the word for the caller to
// consume.
func (p *parser) ports(isRange bool) *node {
	if n, ok := parsePort(p.peek(0)); ok {
		return equals(opSrcPort, n)
	}
	if !isRange {
		return p.unexpected("a service name or a port up to 65535")
	}
	from, to, _ := strings.Cut(p.peek(0), "-")
	low, lowOK := parsePort(from)
	high, highOK := parsePort(to)
	if !lowOK || !highOK {
		return p.unexpected("a range of ports such as 6000-6010")
	}
	return &node{op: opSrcPort, low: min(low, high), high: max(low, high)}
}

// network reads a source address, or a network as ADDRESS/BITS, as ADDRESS mask MASK or as its leading octets. It
// leaves the last word for the caller to consume.
func (p *parser) network(q qualifiers) *node {
	text, length, hasLength := strings.Cut(p.peek(0), "/")
	missing := 0
	if q.kind == "net" && !strings.Contains(text, ":") {
		missing = max(0, 3-strings.Count(text, "."))
	}
	addr, err := netip.ParseAddr(text + strings.Repeat(".0", missing))
	switch {
	case err != nil || addr.Zone() != "":
		return p.unexpected("an IP address (names are not looked up)")
	case hasLength && q.kind == "host":
		return p.fail(`a host has no prefix length: write "net"`)
	case q.protocol != "" && addr.Is4() != (q.protocol == "ip"):
		return p.fail(fmt.Sprintf("this is not an %s address", q.protocol))
	}
	prefixBits := addr.BitLen() - 8*missing
	if hasLength {
		if prefixBits, err = strconv.Atoi(length); err != nil {
			prefixBits = -1
		}
	} else if q.kind == "net" && addr.Is4() && p.peek(1) == "mask" {
		p.at += 2
		prefixBits = maskLength(p.peek(0))
	}
	prefix := netip.PrefixFrom(addr, prefixBits)
	if !prefix.IsValid() {
		return p.fail("this is not a valid prefix length or mask")
	} else if prefix != prefix.Masked() {
		return p.fail(fmt.Sprintf("host bits are set: the network is %v", prefix.Masked()))
	}
	return &node{op: opSrcNet, net: prefix}
}

// maskLength returns the prefix length of an IPv4 mask, or -1 unless word is a contiguous mask.
func maskLength(word string) int {
	mask, err := netip.ParseAddr(word)
	if err != nil || !mask.Is4() {
		return -1
	}
	ones, size := net.IPMask(mask.AsSlice()).Size()
	if size == 0 {
		return -1
	}
	return ones
}
