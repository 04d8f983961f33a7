package filter

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/flow"
)

// MaxWords is the most words and symbols in an expression.
const MaxWords = 4096

// Error is a fault in an expression.
type Error struct {
	Text   string
	Offset int // of the word at fault
	Word   string
	Cause  string
}

// Error gives the cause, and on two more lines points at the word.
func (e *Error) Error() string {
	flat := regexp.MustCompile(`\s`).ReplaceAllString(e.Text, " ")
	return fmt.Sprintf("filter: %s\n| %s\n| %s%s", e.Cause, flat,
		strings.Repeat(" ", utf8.RuneCountInString(e.Text[:e.Offset])), strings.Repeat("^", max(1, utf8.RuneCountInString(e.Word))))
}

var (
	words   = regexp.MustCompile(`&&|\|\||[<>=!]=|[()!&|<>=]|[^\s()!&|<>=]+`)
	symbols = map[string]string{"&&": "and", "||": "or", "!": "not", "label": "mpls"}

	protocolWords = map[string]*node{
		"ip":    equals(opVersion, 4),
		"ip6":   equals(opVersion, 6),
		"tcp":   equals(opProtocol, flow.TCP),
		"udp":   equals(opProtocol, flow.UDP),
		"sctp":  equals(opProtocol, flow.SCTP),
		"icmp":  join(opAnd, equals(opVersion, 4), equals(opProtocol, flow.ICMP)),
		"icmp6": join(opAnd, equals(opVersion, 6), equals(opProtocol, flow.ICMPv6)),
	}
	// kinds lists the protocol words that may stand before each kind of value.
	kinds = map[string][]string{
		"host": {"", "ip", "ip6"}, "net": {"", "ip", "ip6"}, "proto": {"", "ip", "ip6"},
		"port": {"", "tcp", "udp", "sctp"}, "portrange": {"", "tcp", "udp", "sctp"},
	}
)

// firstWords are those that a term can start with.
var firstWords = strings.Fields("host net port portrange src dst ip ip6 tcp udp icmp icmp6 sctp proto vlan mpls vni ether ingress egress octets packets duration flags name")

// habits are the words of short fields and of other tools.
var habits = map[string]string{
	"sport": "src port", "dport": "dst port", "srcport": "src port", "dstport": "dst port", "srcip": "src host", "dstip": "dst host",
	"mac": "ether host", "if": "ingress", "in": "ingress", "out": "egress", "inet": "ip", "ipv4": "ip", "inet6": "ip6", "ipv6": "ip6",
}

func hint(word string) string {
	if habits[word] != "" {
		return fmt.Sprintf(" (did you mean %q?)", habits[word])
	} else if len(word) < 3 || word[0] < 'A' || slices.Contains(firstWords, word) {
		return ""
	}
	return suggest.Hint(word, append([]string{"and", "not"}, firstWords...))
}

// qualifiers are the words before a value. A value without any has those of
// the one before, as in "port 80 or 443".
type qualifiers struct{ protocol, direction, kind string }

type parser struct {
	text       string
	spans      [][]int
	at         int
	last       qualifiers
	err        *Error // the first
	forPackets bool
}

// Compile parses an expression for packets. It returns nil for an empty one.
func Compile(text string) (*Filter, error) { return compile(text, true) }

// CompileForRecords also takes the words that only a finished flow can answer.
func CompileForRecords(text string) (*Filter, error) { return compile(text, false) }

func compile(text string, forPackets bool) (*Filter, error) {
	p := &parser{text: text, forPackets: forPackets, spans: words.FindAllStringIndex(text, MaxWords+1)}
	if len(p.spans) == 0 {
		return nil, nil
	}
	if len(p.spans) > MaxWords {
		return nil, fmt.Errorf("filter: it has more than %d words", MaxWords)
	}
	root := p.expression()
	if p.peek(0) != "" {
		p.unexpected(`"and" or "or"`)
	}
	if p.err != nil {
		return nil, p.err
	}
	f := &Filter{text: text}
	f.flatten(root, accept, reject)
	return f, nil
}

// peek returns a word from here on, or "" past the end and after an error.
func (p *parser) peek(ahead int) string {
	if p.at+ahead >= len(p.spans) || p.err != nil {
		return ""
	}
	word := p.text[p.spans[p.at+ahead][0]:p.spans[p.at+ahead][1]]
	if name, ok := symbols[word]; ok {
		return name
	}
	return word
}

// accept takes the next word if it is one of these.
func (p *parser) accept(words ...string) string {
	word := p.peek(0)
	if !slices.Contains(words, word) {
		return ""
	}
	p.at++
	return word
}

// fail blames the next word.
func (p *parser) fail(cause string) *node {
	if p.err == nil {
		p.err = &Error{Text: p.text, Offset: len(p.text), Cause: cause}
		if p.at < len(p.spans) {
			span := p.spans[p.at]
			p.err.Offset, p.err.Word = span[0], p.text[span[0]:span[1]]
		}
	}
	return nil
}

func (p *parser) unexpected(want string) *node {
	if p.peek(0) == "" {
		return p.fail("it ends where " + want + " should follow")
	}
	return p.fail(fmt.Sprintf("expected %s, not %q%s", want, p.peek(0), hint(p.peek(0))))
}

// expression gives "and" and "or" the same precedence, as tcpdump does.
func (p *parser) expression() *node {
	n := p.term()
	for {
		switch p.accept("and", "or") {
		case "and":
			n = join(opAnd, n, p.term())
		case "or":
			n = join(opOr, n, p.term())
		default:
			return n
		}
	}
}

func (p *parser) term() *node {
	switch p.accept("not", "(", "vlan", "mpls") {
	case "not":
		return &node{op: opNot, left: p.term()}
	case "(":
		outer := p.last
		n := p.expression()
		p.last = outer
		if p.accept(")") == "" {
			p.unexpected(`")"`)
		}
		return n
	case "vlan":
		return p.tag(opVLAN, "a VLAN id", 1<<12-1)
	case "mpls":
		return p.tag(opMPLS, "a label", 1<<20-1)
	}
	if n := p.further(); n != nil || p.err != nil {
		return n
	}
	switch q := p.qualifiers(); {
	case q.kind != "":
		p.last = q
		if next := p.peek(0); next == "(" || next == "not" {
			return p.term()
		}
	case q.protocol != "":
		p.last = q
		return protocolWords[q.protocol]
	case p.last.kind == "":
		return p.unexpected("one of " + strings.Join(firstWords, ", "))
	}
	return p.value(p.last)
}

func (p *parser) qualifiers() (q qualifiers) {
	if protocolWords[p.peek(0)] != nil {
		q.protocol = p.accept(p.peek(0))
	}
	q.direction = p.accept("src", "dst")
	if q.direction != "" {
		q.kind = "host"
		if other := p.peek(1); (other == "src" || other == "dst") && other != q.direction {
			if both := p.accept("and", "or"); both != "" {
				q.direction = both
				p.at++
			}
		}
	}
	word := p.peek(0)
	if kinds[word] != nil {
		q.kind = word
	}
	if q.kind != "" && !slices.Contains(kinds[q.kind], q.protocol) {
		p.fail(fmt.Sprintf(`%q cannot qualify a %s: put "and" between them`, q.protocol, q.kind))
	} else if q.kind == "proto" && q.direction != "" {
		p.fail("a protocol has no direction")
	}
	if kinds[word] != nil {
		p.accept(word)
	}
	return q
}

// Begins reports whether text starts as an expression does, or as one that lacks
// the word before its address.
func Begins(text string) bool {
	first := words.FindString(text)
	_, notAddress := netip.ParseAddr(first)
	_, notNetwork := netip.ParsePrefix(first)
	return notAddress == nil || notNetwork == nil || slices.Contains(firstWords, first) ||
		slices.Contains([]string{"(", "!", "not", "bytes", "label"}, first)
}
