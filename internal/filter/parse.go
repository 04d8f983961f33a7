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

// Error is a syntax error in an expression.
type Error struct {
	Text   string // the whole expression
	Offset int    // of Word in Text, in bytes
	Word   string // the word at fault; empty if the expression ends too early
	Cause  string
}

// Error gives the cause, and on two more lines points at the word.
func (e *Error) Error() string {
	flat := regexp.MustCompile(`\s`).ReplaceAllString(e.Text, " ")
	indent := strings.Repeat(" ", utf8.RuneCountInString(e.Text[:e.Offset]))
	carets := strings.Repeat("^", max(1, utf8.RuneCountInString(e.Word)))
	return fmt.Sprintf("filter: %s\n| %s\n| %s%s", e.Cause, flat, indent, carets)
}

var (
	// wordPattern matches one word or symbol of an expression.
	wordPattern = regexp.MustCompile(`&&|\|\||[<>=!]=|[()!&|<>=]|[^\s()!&|<>=]+`)
	// synonyms maps other spellings to the words that the parser looks for.
	synonyms = map[string]string{"&&": "and", "||": "or", "!": "not", "label": "mpls"}

	// protocolWords has the test that each protocol's name stands for.
	protocolWords = map[string]*node{
		"ip":    equals(opVersion, 4),
		"ip6":   equals(opVersion, 6),
		"tcp":   equals(opProtocol, flow.TCP),
		"udp":   equals(opProtocol, flow.UDP),
		"sctp":  equals(opProtocol, flow.SCTP),
		"icmp":  join(opAnd, equals(opVersion, 4), equals(opProtocol, flow.ICMP)),
		"icmp6": join(opAnd, equals(opVersion, 6), equals(opProtocol, flow.ICMPv6)),
	}
	// protocolsByKind lists the protocol words that may come before each kind of value. "" stands for none.
	protocolsByKind = map[string][]string{
		"host": {"", "ip", "ip6"}, "net": {"", "ip", "ip6"}, "proto": {"", "ip", "ip6"},
		"port": {"", "tcp", "udp", "sctp"}, "portrange": {"", "tcp", "udp", "sctp"},
	}
)

// firstWords are the words that a term can start with.
var firstWords = []string{
	"host", "net", "port", "portrange", "src", "dst", "ip", "ip6", "tcp", "udp", "icmp", "icmp6", "sctp", "proto",
	"vlan", "mpls", "vni", "ether", "ingress", "egress", "octets", "packets", "duration", "flags", "name",
}

// likelyMeant maps short field names, and the words of other tools, to what an error suggests instead.
var likelyMeant = map[string]string{
	"sport": "src port", "dport": "dst port", "srcport": "src port", "dstport": "dst port",
	"srcip": "src host", "dstip": "dst host", "mac": "ether host",
	"if": "ingress", "in": "ingress", "out": "egress",
	"inet": "ip", "ipv4": "ip", "inet6": "ip6", "ipv6": "ip6",
}

// hint returns a suggestion to append to an error about an unexpected word, or "".
func hint(word string) string {
	if likelyMeant[word] != "" {
		return fmt.Sprintf(" (did you mean %q?)", likelyMeant[word])
	} else if len(word) < 3 || word[0] < 'A' || slices.Contains(firstWords, word) {
		return ""
	}
	return suggest.Hint(word, append([]string{"and", "not"}, firstWords...))
}

// qualifiers are the words before a value, as in "tcp src port 80". A value without any takes those of the value
// before it, as in "port 80 or 443".
type qualifiers struct {
	protocol  string // a key of protocolWords, or ""
	direction string // "src", "dst", "and" for both ends, or "or" or "" for either
	kind      string // a key of protocolsByKind, or ""
}

// parser is a recursive descent parser. After an error it sees no further words, so its methods need not check for
// one, and the nodes that they return are not used.
type parser struct {
	text       string
	spans      [][]int    // the start and end of each word in text
	at         int        // the index of the next word
	last       qualifiers // for a value that has none of its own
	err        *Error     // the first error
	forPackets bool       // recordWords are refused
}

// Compile parses an expression that is to match packets. For an empty expression it returns nil and no error. A
// syntax error is an *Error.
func Compile(text string) (*Filter, error) { return compile(text, true) }

// CompileForRecords is like Compile, but also takes the words that apply only to flow records, such as "octets".
func CompileForRecords(text string) (*Filter, error) { return compile(text, false) }

func compile(text string, forPackets bool) (*Filter, error) {
	p := &parser{text: text, forPackets: forPackets, spans: wordPattern.FindAllStringIndex(text, MaxWords+1)}
	if len(p.spans) == 0 {
		return nil, nil
	}
	if len(p.spans) > MaxWords {
		return nil, fmt.Errorf("filter: the expression has more than %d words", MaxWords)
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

// peek returns the next word, or one further ahead, without consuming it. It returns "" past the end and after an
// error.
func (p *parser) peek(ahead int) string {
	if p.at+ahead >= len(p.spans) || p.err != nil {
		return ""
	}
	span := p.spans[p.at+ahead]
	word := p.text[span[0]:span[1]]
	if name, ok := synonyms[word]; ok {
		return name
	}
	return word
}

// accept consumes and returns the next word if it is one of words. Otherwise it returns "".
func (p *parser) accept(words ...string) string {
	word := p.peek(0)
	if !slices.Contains(words, word) {
		return ""
	}
	p.at++
	return word
}

// fail records an error at the next word, unless there is an error already. It returns nil, for its caller to
// return.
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

// unexpected fails with an error that says what should have come next.
func (p *parser) unexpected(want string) *node {
	if p.peek(0) == "" {
		return p.fail("the expression ends where " + want + " should follow")
	}
	return p.fail(fmt.Sprintf("expected %s, not %q%s", want, p.peek(0), hint(p.peek(0))))
}

// expression parses terms joined by "and" and "or". The two have the same precedence, as in tcpdump.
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

// term parses one test, a negated term, or an expression in brackets.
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
	if n := p.extendedTerm(); n != nil || p.err != nil {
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

// qualifiers parses any words before a value. A direction without a kind stands for "host".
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
	if protocolsByKind[word] != nil {
		q.kind = word
	}
	if q.kind != "" && !slices.Contains(protocolsByKind[q.kind], q.protocol) {
		p.fail(fmt.Sprintf(`%q cannot qualify a %s: put "and" between them`, q.protocol, q.kind))
	} else if q.kind == "proto" && q.direction != "" {
		p.fail("a protocol has no direction")
	}
	if protocolsByKind[word] != nil {
		p.accept(word)
	}
	return q
}

// StartsLikeExpression reports whether text starts like an expression, or with an address that lacks its "host" or
// "net". A command line uses it to tell an expression from a file name.
func StartsLikeExpression(text string) bool {
	first := wordPattern.FindString(text)
	_, notAddress := netip.ParseAddr(first)
	_, notNetwork := netip.ParsePrefix(first)
	return notAddress == nil || notNetwork == nil || slices.Contains(firstWords, first) ||
		slices.Contains([]string{"(", "!", "not", "bytes", "label"}, first)
}
