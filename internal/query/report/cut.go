package report

// This file shortens text that would make a table too wide.

import (
	"net/netip"
	"strings"
	"time"
	"unicode/utf8"
)

// The widths to which text is cut, in characters.
const (
	// maxText holds for output that is no terminal, and for the name among a flow's notes.
	maxText = 64
	// roomyText is the least that text gets while a terminal's table still has optional columns.
	roomyText = 40
	// minText is the least that text gets on any terminal.
	minText = 20
)

const (
	cutMark = "…"
	// maxDigits is the length of the greatest number, an unsigned256. More digits in a row are text.
	maxDigits  = 78
	separators = " ,"
)

// cutText returns cell without its start, if it is longer than width. The end stays, since that of a name tells whose
// it is. Addresses, numbers and times are never split: a list of them loses whole members, but keeps at least two, so
// the result may be longer than width.
func cutText(cell string, width int) string {
	excess := length(cell) - width
	if excess <= 0 {
		return cell
	}
	at := 0
	for range excess + length(cutMark) {
		_, size := utf8.DecodeRuneInString(cell[at:])
		at += size
	}
	start, end := wordAround(cell, at)
	if start < at && isIndivisible(cell[start:end]) {
		at = end
	}
	if at = min(at, protectedEnd(cell)); at <= 1 { // the mark would save nothing
		return cell
	}
	return cutMark + cell[at:]
}

// wordAround returns the bounds of the word of cell that has the byte at index at.
func wordAround(cell string, at int) (start, end int) {
	start = strings.LastIndexAny(cell[:at], separators) + 1
	if n := strings.IndexAny(cell[at:], separators); n >= 0 {
		return start, at + n
	}
	return start, len(cell)
}

// protectedEnd returns where the indivisible words at the end of cell begin, but goes back by no more than two.
func protectedEnd(cell string) int {
	at := len(cell)
	for range 2 {
		rest := strings.TrimRight(cell[:at], separators)
		start, _ := wordAround(rest, len(rest))
		if !isIndivisible(rest[start:]) {
			break
		}
		at = start
	}
	return at
}

// isIndivisible reports whether a word is a number, an address, a prefix or a time, perhaps within a JSON list.
func isIndivisible(word string) bool {
	if _, err := netip.ParseAddrPort(word); err == nil {
		return true
	}
	word = strings.Trim(word[strings.LastIndex(word, `":`)+1:], `[]{}"`)
	const macLength = len("00:00:5e:00:53:01")
	isNumber := strings.Trim(word, ":0123456789.+-") == "" && len(word) <= maxDigits
	isMAC := len(word) == macLength && strings.Count(word, ":") == 5
	if isNumber || isMAC {
		return word != ""
	}
	word = strings.TrimPrefix(word, `:"`)
	address, _, _ := strings.Cut(word, "/")
	_, addressErr := netip.ParseAddr(address)
	_, timeErr := time.Parse(time.RFC3339, strings.TrimSuffix(word, "Z")+"Z")
	_, zonedErr := time.Parse(time.RFC3339, word)
	return addressErr == nil && len(word) <= maxDigits || timeErr == nil || zonedErr == nil
}

// mayBeCut reports whether a column's cells may be cut. Counts and endpoints are never text, and a trailing cell
// widens no other row.
func (c Column) mayBeCut() bool { return !c.Right && !c.Endpoint && !c.Trailing }

// fitText returns the widths of columns once their text is cut to fit; a terminalWidth of 0 is no terminal.
// No column gets less than its entry in least.
func fitText(columns []Column, widths, least []int, terminalWidth int) []int {
	fitted := make([]int, len(widths))
	// cutTo cuts all text to limit, and reports whether the table then fits.
	cutTo := func(limit int, withOptional bool) bool {
		total := -gap
		for i, c := range columns {
			if fitted[i] = widths[i]; c.mayBeCut() {
				fitted[i] = min(widths[i], max(limit, least[i]))
			}
			if !c.Trailing && (withOptional || c.Optional == 0) {
				total += fitted[i] + gap
			}
		}
		return total <= terminalWidth
	}
	if terminalWidth == 0 {
		cutTo(maxText, true)
		return fitted
	}
	limit := terminalWidth
	for !cutTo(max(limit, minText), limit > roomyText) && limit > minText {
		limit--
	}
	return fitted
}
