package ipfix

import (
	"errors"
	"strconv"
	"strings"
)

// Semantic says how the members of a list relate (RFC 6313, 4.4).
type Semantic uint8

// The semantics of RFC 6313.
const (
	NoneOf Semantic = iota
	ExactlyOneOf
	OneOrMoreOf
	AllOf
	Ordered
	Undefined Semantic = 0xff
)

// Name returns the semantic's name, or "" if it has none.
func (s Semantic) Name() string {
	switch {
	case s <= Ordered:
		return [...]string{"noneOf", "exactlyOneOf", "oneOrMoreOf", "allOf", "ordered"}[s]
	case s == Undefined:
		return "undefined"
	}
	return ""
}

// ParseSemantic reads a semantic's name or number.
func ParseSemantic(text string) (Semantic, bool) {
	for _, s := range []Semantic{NoneOf, ExactlyOneOf, OneOrMoreOf, AllOf, Ordered, Undefined} {
		if strings.EqualFold(s.Name(), text) {
			return s, true
		}
	}
	n, err := strconv.ParseUint(text, 10, 8)
	return Semantic(n), err == nil
}

var errShortList = errors.New("a list ends in the middle of its header or of a member")

// List is a basicList (RFC 6313, 4.5.1).
type List struct {
	Semantic Semantic
	Field    Field  // the element and the length of each member
	Content  []byte // the encoded members
}

// ParseList reads the value of a basicList, and checks that it holds whole members.
func ParseList(b []byte) (l List, err error) {
	if len(b) == 0 {
		return l, errShortList
	}
	l.Semantic = Semantic(b[0])
	var ok bool
	l.Field, l.Content, ok = parseField(b[1:])
	if !ok {
		return l, errShortList
	}
	for rest := l.Content; len(rest) > 0; {
		_, rest, ok = cutValue(rest, l.Field.Length)
		if !ok || l.Field.Length == 0 {
			return l, errShortList
		}
	}
	return l, nil
}

// Values yields the members of a list that ParseList returned.
func (l *List) Values(yield func([]byte) bool) {
	for rest := l.Content; len(rest) > 0; {
		var v []byte
		v, rest, _ = cutValue(rest, l.Field.Length)
		if !yield(v) {
			return
		}
	}
}

// AppendListHeader appends what precedes the members of a basicList.
func AppendListHeader(b []byte, s Semantic, f Field) []byte { return f.append(append(b, byte(s))) }
