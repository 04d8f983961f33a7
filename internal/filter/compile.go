package filter

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Compiler turns expressions into a Filter. The zero value compiles for flow records, and knows no field by name.
type Compiler struct {
	// ForPackets refuses what only a finished record can answer, such as "octets".
	ForPackets bool
	// Fields, which may be nil, has the fields beyond the language's own words.
	Fields Fields
}

// Compile returns a filter that demands all of the expressions, and reads the files of their lists, each time that one
// is named. If all expressions are empty, it returns nil and no error. A fault at a word is an *Error.
func (c Compiler) Compile(texts ...string) (*Filter, error) {
	p := &parser{Compiler: c}
	var root *node
	var parts []string
	for _, text := range texts {
		n, err := p.parse(text)
		if err != nil {
			return nil, err
		} else if n != nil {
			root, parts = join(opAnd, root, n), append(parts, text)
		}
	}
	if root == nil {
		return nil, nil
	}
	f := &Filter{text: parts[0], Fields: p.fields, Lists: p.lists}
	if len(parts) > 1 {
		f.text = "(" + strings.Join(parts, ") and (") + ")"
	}
	f.flatten(fold(root), accept, reject, false)
	return f, nil
}

// Compile compiles an expression for packets, in the language's own words.
func Compile(text string) (*Filter, error) { return Compiler{ForPackets: true}.Compile(text) }

// CompileForRecords is like Compile, but also takes the words that apply only to flow records, such as "octets".
func CompileForRecords(text string) (*Filter, error) { return Compiler{}.Compile(text) }

// parse returns the tree of one expression, or nil if it is empty.
func (p *parser) parse(text string) (*node, error) {
	p.text, p.spans, p.at, p.last = text, splitWords(text, MaxWords+1), 0, qualifiers{}
	if len(p.spans) == 0 {
		return nil, nil
	}
	if len(p.spans) > MaxWords {
		return nil, fmt.Errorf("filter: the expression has more than %d words: put its values into a file, "+
			"one on a line, and write for example `host in @FILE`", MaxWords)
	}
	root := p.expression()
	if p.peek(0) != "" {
		p.unexpected(`"and" or "or"`)
	}
	if p.err != nil {
		return nil, p.err
	}
	return root, nil
}

// IsWellFormed reports whether text would compile for records if its fields and lists were right. It opens no file.
func IsWellFormed(text string) bool {
	_, err := (&parser{formOnly: true}).parse(text)
	return err == nil
}

// StartsWithOwnWord reports whether text starts with a word of the language, or with an address that lacks its "host"
// or "net". A command line uses it to tell an expression from a file name.
func StartsWithOwnWord(text string) bool {
	first := (&parser{text: text, spans: splitWords(text, 1)}).raw(0)
	_, notAddress := netip.ParseAddr(first)
	_, notNetwork := netip.ParsePrefix(first)
	return notAddress == nil || notNetwork == nil || slices.Contains(firstWords, first) ||
		slices.Contains([]string{"(", "!", "not", "bytes", "label"}, first)
}

// LeadingField returns the first word of text if a comparison sign or "in" follows it, and otherwise "".
func LeadingField(text string) string {
	p := &parser{text: text, spans: splitWords(text, 2)}
	if p.peek(1) == "in" || slices.Contains(comparisons, p.peek(1)) {
		return p.raw(0)
	}
	return ""
}
