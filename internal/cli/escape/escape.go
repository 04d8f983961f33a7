// Package escape makes untrusted text, such as file names and fields of records, safe to display.
package escape

import (
	"fmt"
	"unicode"
	"unicode/utf8"
)

// unsafeRune reports whether r could steer a terminal or reorder a line.
func unsafeRune(r rune) bool {
	return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) || r == '\u2028' || r == '\u2029'
}

// Append appends s to b as valid UTF-8. Characters that are unsafe to display get JSON's escapes,
// and so do quotes and backslashes if quoted is set. Invalid bytes become U+FFFD.
func Append(b, s []byte, quoted bool) []byte {
	for _, r := range string(s) {
		switch {
		case quoted && (r == '"' || r == '\\'):
			b = append(b, '\\', byte(r))
		case r >= ' ' && r <= '~' || !unsafeRune(r):
			b = utf8.AppendRune(b, r)
		default:
			b = fmt.Appendf(b, `\u%04x`, r)
		}
	}
	return b
}

// Printable returns s in a form that is safe to show on a terminal.
func Printable(s string) string { return string(Append(nil, []byte(s), false)) }
