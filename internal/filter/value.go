package filter

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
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
func (p *parser) tag(op operator, what string, limit uint64) *node {
	p.last = qualifiers{}
	if word := p.peek(0); word == "" || word[0] < '0' || word[0] > '9' {
		return &node{op: op, high: limit}
	}
	id, ok := parseNumber(p.peek(0), limit)
	if !ok {
		return p.unexpected(fmt.Sprintf("%s up to %d", what, limit))
	}
	p.at++
	return equals(op, id)
}

// value parses the value that follows the qualifiers q, and returns the whole test.
func (p *parser) value(q qualifiers) *node {
	var test *node
	if q.kind == "port" && slices.Contains(comparisons, p.peek(0)) {
		return join(opAnd, protocolWords[q.protocol], p.comparePort(q.direction))
	}
	switch q.kind {
	case "proto":
		test = p.protocol()
	case "host", "net":
		test = p.network(q)
	default:
		word := p.peek(0)
		looksLikeRange := strings.Contains(word, "-") && word[0] <= '9' // a service's name may have a dash too
		test = p.ports(q.kind == "portrange" || looksLikeRange)
	}
	if test == nil {
		return nil
	}
	p.at++
	if q.kind != "proto" {
		test = directed(test, q.direction)
	}
	return join(opAnd, protocolWords[q.protocol], test)
}

// directed takes a test of the source, and returns it for the ends that a direction of qualifiers names.
func directed(src *node, direction string) *node {
	dst := *src
	dst.op++
	switch direction {
	case "src":
		return src
	case "dst":
		return &dst
	case "and":
		return join(opAnd, src, &dst)
	}
	return join(opOr, src, &dst)
}

// protocol reads the next word as an IP protocol's name or number, and leaves it for the caller to consume.
func (p *parser) protocol() *node {
	word := strings.TrimPrefix(p.peek(0), `\`)
	if n, ok := parseNumber(word, 255); ok {
		return equals(opProtocol, n)
	}
	if n, ok := flow.ProtocolNumber(word); ok {
		return equals(opProtocol, uint64(n))
	}
	return p.unexpected("a protocol name or a number up to 255")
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

// comparePort parses a comparison sign and a port. "port != 53" means that neither end has port 53.
func (p *parser) comparePort(direction string) *node {
	sign := p.accept(comparisons...)
	n, ok := parsePort(p.peek(0))
	if !ok {
		return p.unexpected("a service name or a port up to 65535")
	}
	p.at++
	// "!=" negates the whole test, so "and" and "or" change places (De Morgan).
	if sign == "!=" && (direction == "and" || direction == "or") {
		direction = map[string]string{"and": "or", "or": "and"}[direction]
	}
	return compared(sign, n, func(low, high uint64) *node {
		return directed(&node{op: opSrcPort, low: low, high: high}, direction)
	})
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
