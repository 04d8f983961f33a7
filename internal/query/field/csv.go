package field

import (
	"bytes"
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
		b = append(Quote(b, start, Kind(ipfix.TypeString)), ',')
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
// b. No part of the cell is a formula to a spreadsheet, even to one that splits lines at semicolons or tabs and so
// does not see the cell's quotes: see appendGuarded.
func Quote(b []byte, start int, kind Kind) []byte {
	cell := b[start:]
	switch t := ipfix.Type(kind); {
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		if !bytes.HasSuffix(cell, []byte("inf")) { // a negative number stays a number, but ±inf would be evaluated
			return b
		}
	case t != ipfix.TypeString && kind != JSON: // no other kind's text can have a special character
		return b
	case !needsQuotes(cell):
		return b
	}
	// The quoted cell is built behind the text, and then moved into its place.
	end := len(b)
	b = append(appendGuarded(append(b, '"'), cell, kind), '"')
	return append(b[:start], b[end:]...)
}

const (
	// otherSeparators end a cell for some readers. The semicolon does wherever the comma is the decimal mark.
	otherSeparators = ";\t\r\n"
	// formulaSigns begin a formula. The last four are the full-width forms, which do so in East Asian locales.
	formulaSigns = "=+-@\uff1d\uff0b\uff0d\uff20"
)

// needsQuotes reports whether some reader would take a text for something else if it stood bare. Readers trim space,
// ClickHouse takes an apostrophe for an opening quote and \N for null, and PostgreSQL takes \. for the end of the data.
func needsQuotes(text []byte) bool {
	first, _ := utf8.DecodeRune(text)
	last, _ := utf8.DecodeLastRune(text)
	return bytes.ContainsAny(text, `,"`+otherSeparators) || unicode.IsSpace(first) || unicode.IsSpace(last) ||
		first == '\'' || string(text) == `\N` || string(text) == `\.` || startsFormula(text, unicode.IsSpace)
}

// startsFormula reports whether the first character of text that is not ignored is one of formulaSigns.
func startsFormula(text []byte, isIgnored func(rune) bool) bool {
	first, _ := utf8.DecodeRune(bytes.TrimLeftFunc(text, isIgnored))
	return strings.ContainsRune(formulaSigns, first)
}

// isPadding reports whether a reader that has split a cell at one of otherSeparators may drop r from the start of the
// next piece. A separator is no padding, since it begins a piece of its own.
func isPadding(r rune) bool {
	return r == '"' || unicode.IsSpace(r) && !strings.ContainsRune(otherSeparators, r)
}

// appendGuarded appends text with its quotes doubled. A formula at the start, or after one of otherSeparators, gets an
// apostrophe before it. In JSON the semicolon is escaped instead, which keeps the value.
func appendGuarded(b, text []byte, kind Kind) []byte {
	if startsFormula(text, unicode.IsSpace) {
		b = append(b, '\'')
	}
	for i, c := range text {
		switch {
		case c == '"':
			b = append(b, c, c)
		case strings.IndexByte(otherSeparators, c) < 0 || !startsFormula(text[i+1:], isPadding):
			b = append(b, c)
		case kind == JSON:
			b = append(b, `\u003b`...) // our JSON has the other separators only as escapes
		default:
			b = append(b, c, '\'')
		}
	}
	return b
}
