package field

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"flowprobe/internal/ipfix"
)

// AppendTitles appends the first line of CSV, if there are any columns.
func AppendTitles(b []byte, names []string) []byte {
	for _, name := range names {
		b = append(Quote(append(b, name...), len(b), JSON), ',')
	}
	return endLine(b)
}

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
		longer, kind, _ := l.appendText(b, column)
		b = append(Quote(longer, start, kind), ',')
	}
	return endLine(b)
}

// Quote makes the text from start on a cell of CSV (RFC 4180). What a spreadsheet
// would run gets an apostrophe before it.
func Quote(b []byte, start int, kind Kind) []byte {
	if t := ipfix.Type(kind); t != ipfix.TypeString && kind != JSON && t != ipfix.TypeFloat32 && t != ipfix.TypeFloat64 {
		return b
	}
	text := bytes.TrimSpace(b[start:])
	if len(text) > 0 && strings.IndexByte("=+-@", text[0]) >= 0 && (kind == Kind(ipfix.TypeString) || string(text[1:]) == "inf") {
		b = slices.Insert(b, start, '\'')
	}
	if first, _ := utf8.DecodeRune(b[start:]); !bytes.ContainsAny(b[start:], `,"`) && !unicode.IsSpace(first) && string(b[start:]) != `\.` {
		return b
	}
	quoted := bytes.ReplaceAll(b[start:], []byte(`"`), []byte(`""`))
	return append(append(append(b[:start], '"'), quoted...), '"')
}
