package field

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"flowprobe/internal/ipfix"
)

// AppendTitles appends the header line of CSV. It appends nothing if there are no names.
func AppendTitles(b []byte, names []string) []byte {
	for _, name := range names {
		start := len(b)
		b = append(b, name...)
		b = append(Quote(b, start, JSON), ',') // as JSON, a name is quoted where CSV needs it but gets no apostrophe
	}
	return endLine(b)
}

// endLine replaces the comma after a line's last cell by a newline.
func endLine(b []byte) []byte {
	if len(b) > 0 && b[len(b)-1] == ',' {
		b[len(b)-1] = '\n'
	}
	return b
}

// AppendRow appends the current record as a line of CSV.
func (l *List) AppendRow(b []byte) []byte {
	for column := range l.Names {
		start := len(b)
		withCell, kind, _ := l.appendText(b, column)
		b = append(Quote(withCell, start, kind), ',')
	}
	return endLine(b)
}

// Quote turns b[start:], the text of a value of the given kind, into a CSV cell (RFC 4180), and returns the updated
// b. Text that a spreadsheet would evaluate as a formula gets an apostrophe before it.
func Quote(b []byte, start int, kind Kind) []byte {
	t := ipfix.Type(kind)
	if t != ipfix.TypeString && kind != JSON && t != ipfix.TypeFloat32 && t != ipfix.TypeFloat64 {
		return b // no other kind's text can have a special character
	}
	text := bytes.TrimSpace(b[start:])
	startsLikeFormula := len(text) > 0 && strings.IndexByte("=+-@", text[0]) >= 0
	// A negative number must stay a number, but +inf and -inf would be evaluated.
	if startsLikeFormula && (t == ipfix.TypeString || string(text[1:]) == "inf") {
		b = slices.Insert(b, start, '\'')
	}
	// Readers may trim unquoted leading space, and PostgreSQL takes a lone \. for the end of the data.
	cell := b[start:]
	first, _ := utf8.DecodeRune(cell)
	if !bytes.ContainsAny(cell, `,"`) && !unicode.IsSpace(first) && string(cell) != `\.` {
		return b
	}
	escaped := bytes.ReplaceAll(cell, []byte(`"`), []byte(`""`))
	b = append(b[:start], '"')
	b = append(b, escaped...)
	return append(b, '"')
}
