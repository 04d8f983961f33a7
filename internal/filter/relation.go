package filter

// This file parses what follows the name of a field: a comparison sign and a value, or "in" and a list.

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"flowprobe/internal/cli/suggest"
)

var comparisons = []string{"<", "<=", "=", "==", "!=", ">=", ">"}

// subject is what a relation is about.
type subject struct {
	op     operator // of the source, if hasEnds
	field  Field    // for opField
	syntax *Syntax
	// hasEnds says that the test applies to the ends that direction names; see qualifiers.
	hasEnds   bool
	direction string
}

// test completes a leaf that has its values, and returns it for the subject's ends.
func (s subject) test(leaf node) *node {
	leaf.op, leaf.field, leaf.kind = s.op, s.field, s.syntax.Kind
	if s.hasEnds {
		return directed(&leaf, s.direction)
	}
	return &leaf
}

// unequal returns the test for "!=", given the leaves for any value and for the one value. It passes if the flow has
// the field, and neither end and no member of a list has the value.
func (s subject) unequal(anyValue, value node) *node {
	// The whole test is negated, so "and" and "or" change places (De Morgan).
	if s.direction == "and" || s.direction == "or" {
		s.direction = map[string]string{"and": "or", "or": "and"}[s.direction]
	}
	return join(opAnd, s.test(anyValue), &node{op: opNot, left: s.test(value)})
}

// isRelation reports whether the next word, or one further ahead, is a comparison sign or the "in" before a list.
// An "in" that ends its term is a value, as in "name in".
func (p *parser) isRelation(ahead int) bool {
	return slices.Contains(comparisons, p.peek(ahead)) || p.peek(ahead) == "in" && !p.endsTerm(ahead+1)
}

// endsTerm reports whether the next word, or one further ahead, can follow a whole term.
func (p *parser) endsTerm(ahead int) bool {
	return slices.Contains([]string{"", "and", "or", ")"}, p.peek(ahead))
}

// fieldTerm parses a term that starts with the name of a field.
func (p *parser) fieldTerm() *node {
	s, ok := p.findField()
	if !ok {
		return nil
	}
	p.at++
	return p.repeatable(s)
}

// findField returns the field that the next word names, without consuming the word.
func (p *parser) findField() (subject, bool) {
	name := p.raw(0)
	if p.formOnly {
		return subject{op: opField, syntax: &Syntax{Kind: Text}}, true
	}
	var f Field
	var err error
	if p.Fields != nil {
		f, err = p.Fields.Find(name)
	}
	switch {
	case err != nil:
		p.fail(err.Error())
	case f == nil:
		p.fail(fmt.Sprintf("%.60q is no known field or element%s", name, p.fieldHint(name)))
	case p.ForPackets && f.Syntax().OfPacket == nil:
		p.refuseForPackets()
	default:
		if !slices.Contains(p.fields, f) {
			p.fields = append(p.fields, f)
		}
		return subject{op: opField, field: f, syntax: f.Syntax()}, true
	}
	return subject{}, false
}

// fieldHint returns a suggestion to append to the error about an unknown field, or "".
func (p *parser) fieldHint(name string) string {
	if p.Fields == nil || likelyMeant[name] != "" {
		return hint(name)
	}
	return suggest.Hint(name, slices.Concat(firstWords, p.Fields.Names()))
}

// refuseForPackets fails at a word that asks for more than a packet has.
func (p *parser) refuseForPackets() *node {
	const remedy = "give it to `probe dump` or `probe top`"
	return p.fail(fmt.Sprintf("only a finished record can answer %q: %s", p.raw(0), remedy))
}

// repeatable parses a relation. Unless it has a sign other than "=", further values may follow without the field's
// name, as in "ingress 1 or 2".
func (p *parser) repeatable(s subject) *node {
	p.last = qualifiers{}
	if sign := p.peek(0); sign == "=" || sign == "==" || !slices.Contains(comparisons, sign) {
		p.last.repeat = func() *node { return p.comparison(s, "=") }
	}
	if p.peek(0) == "(" {
		return p.term()
	}
	return p.relation(s)
}

// relation parses "in" and a list, or a value after a comparison sign, which may be left out for "=".
func (p *parser) relation(s subject) *node {
	if p.isRelation(0) && p.accept("in") != "" {
		return p.list(s)
	}
	if sign := p.peek(0); s.syntax.Unordered && slices.Contains([]string{"<", "<=", ">=", ">"}, sign) {
		return p.fail(fmt.Sprintf(`these values have no order: write "=", "!=" or "in", not %q`, sign))
	}
	return p.comparison(s, p.accept(comparisons...))
}

// comparison parses the value after a sign. A flow that lacks the field passes no comparison, not even "!=".
func (p *parser) comparison(s subject, sign string) (n *node) {
	word := p.raw(0)
	if word == "" || strings.Contains(symbols, word[:1]) {
		return p.unexpected(s.syntax.Want)
	}
	var err error
	switch s.syntax.Kind {
	case Number:
		n, err = s.compareNumber(sign, unquote(word))
	case Address:
		n, err = s.compareAddress(sign, unquote(word))
	default:
		n, err = s.compareText(sign, unquote(word))
	}
	if err != nil {
		return p.fail(err.Error())
	}
	p.at++
	return n
}

// refusal returns the error for a word that is no value of this syntax.
func (s *Syntax) refusal(word string) error {
	return fmt.Errorf("expected %s, not %.60q%s", s.Want, word, suggest.Hint(word, s.Choices))
}

func (s subject) compareNumber(sign, word string) (*node, error) {
	n, ok := s.syntax.ParseNumber(word)
	if !ok {
		return nil, s.syntax.refusal(word)
	}
	anyValue := node{high: math.MaxUint64}
	switch {
	case sign == "<" && n == 0, sign == ">" && n == math.MaxUint64: // nothing passes
		return join(opAnd, s.test(anyValue), &node{op: opNot, left: s.test(anyValue)}), nil
	case sign == "<":
		return s.test(node{high: n - 1}), nil
	case sign == "<=":
		return s.test(node{high: n}), nil
	case sign == ">=":
		return s.test(node{low: n, high: math.MaxUint64}), nil
	case sign == ">":
		return s.test(node{low: n + 1, high: math.MaxUint64}), nil
	case sign == "!=":
		return s.unequal(anyValue, node{low: n, high: n}), nil
	}
	return s.test(node{low: n, high: n}), nil
}

// compareAddress compares with an address, a prefix or a range. Only addresses of one family have an order.
func (s subject) compareAddress(sign, word string) (*node, error) {
	first, last, err := parseAddresses(word)
	if err != nil {
		return nil, err
	} else if s.syntax.FitsAddress != nil && !s.syntax.FitsAddress(first, last) {
		return nil, s.syntax.refusal(word)
	}
	family := netip.PrefixFrom(first, 0).Masked()
	switch sign {
	case "<":
		first, last = family.Addr(), first.Prev()
	case "<=":
		first = family.Addr()
	case ">=":
		last = lastOf(family)
	case ">":
		first, last = last.Next(), lastOf(family)
	}
	set := &addressSet{}
	if first.IsValid() && last.IsValid() { // nothing lies beyond the ends of a family
		set.add(first, last)
	}
	set.finish()
	value := node{addresses: set, typed: sign + " " + word}
	if sign == "!=" {
		return s.unequal(node{addresses: allAddresses}, value), nil
	}
	return s.test(value), nil
}

func (s subject) compareText(sign, word string) (*node, error) {
	text, ok := s.syntax.text(word)
	if !ok {
		return nil, s.syntax.refusal(word)
	}
	switch value := (node{text: text, orders: equalOrder}); sign {
	case "!=":
		return s.unequal(node{orders: anyOrder}, value), nil
	case "", "=", "==":
		return s.test(value), nil
	}
	orders := map[string]uint8{
		"<": lessOrder, "<=": lessOrder | equalOrder, ">=": equalOrder | greaterOrder, ">": greaterOrder,
	}[sign]
	return s.test(node{text: text, orders: orders}), nil
}

// text reads a value of the kind Text or domain.
func (s *Syntax) text(word string) (string, bool) {
	if s.ParseText == nil {
		return word, true
	}
	return s.ParseText(word)
}

// parseAddresses reads an address, a prefix or two addresses with a dash between them, as an inclusive range.
func parseAddresses(word string) (first, last netip.Addr, err error) {
	if strings.IndexByte(word, '/') >= 0 {
		prefix, err := netip.ParsePrefix(word)
		if err != nil {
			return first, last, fmt.Errorf("expected a prefix such as 192.0.2.0/24, not %.60q", word)
		} else if prefix != prefix.Masked() {
			return first, last, fmt.Errorf("host bits are set: the network is %v", prefix.Masked())
		}
		return prefix.Addr(), lastOf(prefix), nil
	}
	first, err = netip.ParseAddr(word)
	last = first
	if err != nil {
		from, to, _ := strings.Cut(word, "-")
		first, _ = netip.ParseAddr(from) // an invalid address is refused below
		last, err = netip.ParseAddr(to)
	}
	if err != nil || first.BitLen() != last.BitLen() || first.Zone() != "" || last.Zone() != "" {
		return first, last, fmt.Errorf("expected %s, not %.60q", addressSyntax.Want, word)
	} else if last != first && last.Less(first) {
		return first, last, errors.New("the range ends before it begins")
	}
	return first, last, nil
}
