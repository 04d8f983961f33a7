package filter

import (
	"fmt"
	"slices"
	"strings"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/flow"
)

var (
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
	"vlan", "mpls", "vni", "ether", "ingress", "egress", "octets", "packets", "duration", "flags", "name", "nat",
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
	protocol     string // a key of protocolWords, or ""
	direction    string // "src", "dst", "and" for both ends, or "or" or "" for either
	kind         string // a key of protocolsByKind, or ""
	isTranslated bool   // "nat"
	// repeat takes the place of all the above after any other word, as in "name a or b". It parses one more value.
	repeat func() *node
}

// parser is a recursive descent parser. After an error it sees no further words, so its methods need not check for
// one, and the nodes that they return are not used.
type parser struct {
	Compiler
	formOnly bool // any field is taken for text, and no file is read

	text  string
	spans []span     // of the words in text
	at    int        // the index of the next word
	last  qualifiers // for a value that has none of its own
	err   *Error     // the first error

	// What all expressions so far have named:
	fields     []Field
	lists      []List
	listValues int
	listBytes  int64
}

// raw returns the next word, or one further ahead, as it was typed and without consuming it. It returns "" past the
// end and after an error.
func (p *parser) raw(ahead int) string {
	if p.at+ahead >= len(p.spans) || p.err != nil {
		return ""
	}
	return p.text[p.spans[p.at+ahead].start:p.spans[p.at+ahead].end]
}

// peek is like raw, but returns one spelling for all synonyms.
func (p *parser) peek(ahead int) string {
	word := p.raw(ahead)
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
			p.err.Offset, p.err.Word = span.start, p.text[span.start:span.end]
		}
	}
	return nil
}

// unexpected fails with an error that says what should have come next.
func (p *parser) unexpected(want string) *node {
	if p.peek(0) == "" {
		return p.fail("the expression ends where " + want + " should follow")
	}
	word, advice := p.peek(0), hint(p.peek(0))
	isField := p.Fields != nil && !slices.Contains(firstWords, word) && slices.Contains(p.Fields.Names(), word)
	if isField && likelyMeant[word] == "" {
		advice = fmt.Sprintf(` (a field needs a sign, as in "%s = VALUE")`, word)
	}
	return p.fail(fmt.Sprintf("expected %s, not %.60q%s", want, word, advice))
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
	if s, isStack := stackWords[p.raw(0)]; isStack && p.isRelation(1) {
		p.at++
		return p.repeatable(s)
	} else if p.startsWithField() {
		return p.fieldTerm()
	}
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
		return p.tag(stackWords["vlans"])
	case "mpls":
		return p.tag(stackWords["labels"])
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
	case p.last.repeat != nil && p.isBareValue():
		return p.last.repeat()
	case p.last.kind == "":
		return p.unexpected("one of " + strings.Join(firstWords, ", "))
	}
	return p.value(p.last)
}

// startsWithField reports whether the next words are the name of a field and a relation. Some words of the language
// name a field only there: "icmp" is a protocol, and "icmp = 8" a type.
func (p *parser) startsWithField() bool {
	word := p.raw(0)
	if !p.isRelation(1) || strings.Contains(symbols, word[:1]) {
		return false
	}
	isOwnWord := slices.Contains(firstWords, word) || slices.Contains([]string{"not", "and", "or", "bytes"}, word)
	return !isOwnWord || word == "vlan" || word == "icmp" || word == "flags"
}

// isBareValue reports whether the next word can be a value that repeats the word before it. Any word is a name or a
// text, so a plain word after "and" is rather taken for a mistake: "name example.com and tpc" would find nothing.
func (p *parser) isBareValue() bool {
	word, previous := p.raw(0), p.text[p.spans[p.at-1].start:p.spans[p.at-1].end]
	isPlainWord := strings.Trim(word, "abcdefghijklmnopqrstuvwxyz") == ""
	return !p.endsTerm(0) && p.endsTerm(1) && (!isPlainWord || previous != "and" && previous != "&&")
}

// acceptNAT consumes the word "nat" if it comes next, which may be at any place before the kind of value.
func (p *parser) acceptNAT(q *qualifiers) {
	if p.peek(0) != "nat" || q.isTranslated {
		return
	}
	if p.ForPackets {
		p.refuseForPackets()
	}
	p.at++
	q.isTranslated, q.kind = true, "host"
}

// qualifiers parses any words before a value. A direction or "nat" without a kind stands for "host".
func (p *parser) qualifiers() (q qualifiers) {
	p.acceptNAT(&q)
	if protocolWords[p.peek(0)] != nil {
		q.protocol = p.accept(p.peek(0))
	}
	p.acceptNAT(&q)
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
	p.acceptNAT(&q)
	word := p.peek(0)
	if protocolsByKind[word] != nil {
		q.kind = word
	}
	switch {
	case q.kind != "" && !slices.Contains(protocolsByKind[q.kind], q.protocol):
		p.fail(fmt.Sprintf(`%q cannot qualify a %s: put "and" between them`, q.protocol, q.kind))
	case q.kind == "proto" && q.direction != "":
		p.fail("a protocol has no direction")
	case q.kind == "proto" && q.isTranslated:
		p.fail("a protocol is not translated")
	}
	if protocolsByKind[word] != nil {
		p.accept(word)
	}
	return q
}
