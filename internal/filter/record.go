package filter

// This file has the words that are not in the common part of tcpdump's language.

import (
	"bytes"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
)

// Record has the values that a flow record has and a packet lacks.
type Record struct {
	// Packets and Octets have a count for each direction that the record has. A test passes if any count does.
	Packets, Octets []uint64
	Duration        time.Duration
	HasDuration     bool     // without it, every test of the duration fails
	Egress          []uint32 // the egress interfaces
	Name            []byte   // the host name from application metadata; it may have a port
}

// recordWords are refused in a filter for packets.
var recordWords = []string{"octets", "bytes", "packets", "duration", "flags", "egress", "name"}

var comparisons = []string{"<", "<=", "=", "==", "!=", ">=", ">"}

// extendedTerm parses a term that starts with "ingress", "vni", "ether" or one of recordWords. Before any other
// word, it consumes nothing and returns nil.
func (p *parser) extendedTerm() *node {
	word := p.peek(0)
	if slices.Contains(recordWords, word) && p.forPackets {
		return p.fail(fmt.Sprintf("only a finished record can answer %q: give it to `probe dump` or `probe top`", word))
	}
	if p.accept(append([]string{"ingress", "vni", "ether"}, recordWords...)...) == "" {
		return nil
	}
	p.last = qualifiers{}
	switch word {
	case "octets", "bytes":
		return p.compare(opOctets, "a size such as 1500 or 1G", parseSize)
	case "packets":
		return p.compare(opPackets, "a number such as 10 or 2M", parseCount)
	case "duration":
		return p.compare(opDuration, "a time such as 500ms or 5m", parseDuration)
	case "ingress", "egress", "vni":
		op := map[string]operator{"ingress": opIngress, "egress": opEgress, "vni": opTunnel}[word]
		return p.compare(op, "a number", func(word string) (uint64, bool) { return parseNumber(word, math.MaxUint32) })
	case "flags":
		return p.flags()
	case "ether":
		return p.ether()
	}
	return p.name()
}

// parseCount reads a number, which may have a suffix such as K or M.
func parseCount(word string) (uint64, bool) {
	n, err := units.ParseNumber(word)
	return n, err == nil
}

// parseSize is like parseCount, but also takes a final B for bytes.
func parseSize(word string) (uint64, bool) {
	if n, ok := parseCount(word); ok {
		return n, true
	}
	return parseCount(strings.TrimSuffix(strings.ToUpper(word), "B"))
}

// parseDuration reads a duration as nanoseconds. A number without a unit is seconds. A final "M" is refused.
func parseDuration(word string) (uint64, bool) {
	d, err := units.ParseDuration(word)
	if err != nil {
		d, err = units.ParseDuration(word + "s")
	}
	return uint64(d), err == nil && strings.TrimRight(word, "M") == word
}

// compare parses a comparison sign, which may be left out for "=", and a value. Want describes the value in an
// error.
func (p *parser) compare(op operator, want string, value func(string) (uint64, bool)) *node {
	sign := p.accept(comparisons...)
	n, ok := value(p.peek(0))
	if !ok {
		return p.unexpected(want)
	}
	p.at++
	return compared(sign, n, func(low, high uint64) *node { return &node{op: op, low: low, high: high} })
}

// compared turns a comparison with n into tests of inclusive ranges, which within makes. A flow that lacks the
// field passes no comparison, not even "!=".
func compared(sign string, n uint64, within func(low, high uint64) *node) *node {
	given := within(0, math.MaxUint64) // passes if the flow has the field at all
	switch {
	case sign == "<" && n == 0, sign == ">" && n == math.MaxUint64: // nothing passes
		return join(opAnd, given, &node{op: opNot, left: given})
	case sign == "<":
		return within(0, n-1)
	case sign == "<=":
		return within(0, n)
	case sign == ">=":
		return within(n, math.MaxUint64)
	case sign == ">":
		return within(n+1, math.MaxUint64)
	case sign == "!=":
		return join(opAnd, given, &node{op: opNot, left: within(n, n)})
	}
	return within(n, n)
}

// flags parses the letters after "flags". The test passes if all those TCP flags are set.
func (p *parser) flags() *node {
	bits, ok := flow.ParseTCPFlags(p.peek(0))
	if !ok {
		return p.fail("flags takes letters out of " + flow.TCPFlagLetters + ", such as SA for SYN and ACK")
	}
	p.at++
	return equals(opFlags, uint64(bits))
}

// ether parses the direction and MAC address after "ether".
func (p *parser) ether() *node {
	direction := p.accept("src", "dst")
	if p.accept("host") == "" && direction == "" {
		return p.unexpected("host, src or dst")
	}
	mac, err := net.ParseMAC(p.peek(0))
	if err != nil || len(mac) != 6 {
		return p.unexpected("a MAC address such as 02:00:5e:00:53:01")
	}
	p.at++
	return directed(&node{op: opSrcMAC, name: string(mac)}, direction)
}

// name parses the domain after "name". Quotes, a leading "*" and outer dots are dropped.
func (p *parser) name() *node {
	unquoted := strings.Trim(p.peek(0), `"'`)
	name := strings.Trim(strings.TrimPrefix(unquoted, "*"), ".")
	if name == "" || strings.ContainsAny(name, "*()=<>") {
		return p.unexpected("a name such as example.com, which stands for all below it too")
	}
	p.at++
	return &node{op: opName, name: name}
}

// passes evaluates the tests that MatchRecord does not handle in its own loop.
func (t *test) passes(p *flow.Packet, r *Record) bool {
	within := func(n uint64) bool { return n-t.low <= t.span }
	switch t.op {
	case opIngress:
		return t.has(p.Ingress) && !p.Outbound
	case opTunnel:
		return t.has(p.TunnelID) && p.Tunnel != flow.NoTunnelID
	case opSrcMAC:
		return string(p.MACs[6:]) == t.name
	case opDstMAC:
		return string(p.MACs[:6]) == t.name
	case opFlags:
		return uint64(p.TCPFlags)&t.low == t.low && p.Protocol == flow.TCP
	case opEgress:
		return slices.ContainsFunc(r.Egress, t.has)
	case opPackets:
		return slices.ContainsFunc(r.Packets, within)
	case opOctets:
		return slices.ContainsFunc(r.Octets, within)
	case opDuration:
		return r.HasDuration && within(uint64(max(r.Duration, 0)))
	}
	// What remains is opName, which matches the name itself and any name below it.
	name := flow.HostName(r.Name)
	at := len(name) - len(t.name)
	return at >= 0 && bytes.EqualFold(name[at:], []byte(t.name)) && (at == 0 || name[at-1] == '.')
}
