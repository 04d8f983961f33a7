package filter

// This file has the words that are not in the common part of tcpdump's language.

import (
	"math"
	"net"
	"net/netip"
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
	HasDuration     bool // without it, every test of the duration fails
	// LacksIngress and LacksAddress tell a missing value from one that is all zeros.
	LacksIngress bool
	LacksAddress [flow.Sides]bool
	Egress       []uint32     // the egress interfaces
	Name         []byte       // the host name from application metadata; it may have a port
	NAT          *Translation // nil if the record tells of none
	Fields       FieldReader  // needed if the filter has Fields
}

// Translation is a flow's addresses and ports after a NAT. A zero is no value.
type Translation struct {
	Addrs  [flow.Sides]netip.Addr
	Ports  [flow.Sides]uint16
	Blocks [flow.Sides]PortBlock
}

// PortBlock is the ports that a NAT has set aside for a host.
type PortBlock interface {
	HasPortIn(low, high uint16) bool
}

// recordWords are refused in a filter for packets.
var recordWords = []string{"octets", "bytes", "packets", "duration", "flags", "egress", "name"}

// numberUpTo returns the syntax of a number as tcpdump reads it.
func numberUpTo(want string, limit uint64) *Syntax {
	return &Syntax{Want: want, ParseNumber: func(word string) (uint64, bool) { return parseNumber(word, limit) }}
}

var (
	addressSyntax = &Syntax{Kind: Address, Want: "an IP address or a prefix (names are not looked up)"}
	portSyntax    = &Syntax{Want: "a service name or a port up to 65535", ParseNumber: parsePort}
	sizeSyntax    = &Syntax{Want: "a size such as 1500 or 1G", ParseNumber: ParseSize}
	idSyntax      = numberUpTo("a number", math.MaxUint32)
	vlanSyntax    = numberUpTo("a VLAN id up to 4095", 1<<12-1)
	labelSyntax   = numberUpTo("a label up to 1048575", 1<<20-1)
	macSyntax     = &Syntax{Want: "a MAC address such as 02:00:5e:00:53:01", ParseNumber: ParseMAC}

	// comparedWords are the words that a relation follows, in which "=" may be left out.
	comparedWords = map[string]subject{
		"octets":   {op: opOctets, syntax: sizeSyntax},
		"bytes":    {op: opOctets, syntax: sizeSyntax},
		"packets":  {op: opPackets, syntax: &Syntax{Want: "a number such as 10 or 2M", ParseNumber: parseCount}},
		"duration": {op: opDuration, syntax: &Syntax{Want: "a time such as 500ms or 5m", ParseNumber: parseDuration}},
		"ingress":  {op: opIngress, syntax: idSyntax},
		"egress":   {op: opEgress, syntax: idSyntax},
		"vni":      {op: opTunnel, syntax: idSyntax},
		"name": {op: opName, syntax: &Syntax{
			Kind: domain, Unordered: true, ParseText: parseName,
			Want: "a name such as example.com, which stands for all below it too",
		}},
	}
	// stackWords test the tags or labels at any depth, when a relation follows them.
	stackWords = map[string]subject{
		"vlans":  {op: opVLAN, syntax: vlanSyntax},
		"labels": {op: opMPLS, syntax: labelSyntax},
		"mpls":   {op: opMPLS, syntax: labelSyntax},
	}
)

// extendedTerm parses a term that starts with "flags", "ether" or one of comparedWords. Before any other word, it
// consumes nothing and returns nil.
func (p *parser) extendedTerm() *node {
	word := p.peek(0)
	if slices.Contains(recordWords, word) && p.ForPackets {
		return p.refuseForPackets()
	}
	if s, ok := comparedWords[word]; ok {
		p.at++
		return p.repeatable(s)
	}
	switch p.accept("flags", "ether") {
	case "flags":
		p.last = qualifiers{repeat: p.flags}
		return p.flags()
	case "ether":
		direction := p.accept("src", "dst")
		if p.accept("host") == "" && direction == "" {
			return p.unexpected("host, src or dst")
		}
		return p.repeatable(subject{op: opSrcMAC, syntax: macSyntax, hasEnds: true, direction: direction})
	}
	return nil
}

// parseCount reads a number, which may have a suffix such as K or M.
func parseCount(word string) (uint64, bool) {
	n, err := units.ParseNumber(word)
	return n, err == nil
}

// ParseSize reads a number, which may have a suffix such as K or M, and then a B for bytes.
func ParseSize(word string) (uint64, bool) {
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

// ParseMAC reads a MAC address, and returns its MACNumber.
func ParseMAC(word string) (uint64, bool) {
	mac, err := net.ParseMAC(word)
	if err != nil || len(mac) != 6 {
		return 0, false
	}
	return MACNumber(mac), true
}

// parseName reads a domain. Quotes, a leading "*" and outer dots are dropped.
func parseName(word string) (string, bool) {
	name := strings.Trim(strings.TrimPrefix(strings.Trim(strings.Trim(word, `"`), `'`), "*"), ".")
	return name, name != "" && !strings.Contains(name, "*")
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
