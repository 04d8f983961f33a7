// Package suggest helps error messages to say what the user should type: it finds the word that was
// probably meant, and quotes words for a shell.
package suggest

import (
	"fmt"
	"strings"
	"unicode"
)

// Hint returns ` (did you mean "WORD"?)` for the nearest of the known words, or
// nothing if none is near.
func Hint(word string, known []string) string {
	if len(word) > 100 {
		return ""
	}
	best := ""
	limit := max(2, len(word)/3) + 1 // only a distance below this counts as near
	for _, k := range known {
		d := distance(strings.ToLower(word), strings.ToLower(k))
		if len(word) >= 3 && strings.HasPrefix(k, word) { // an abbreviation is always near
			d = min(d, 2)
		}
		if d < limit {
			best, limit = k, d
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf(" (did you mean %q?)", best)
}

// distance returns the Levenshtein distance between the bytes of a and b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// Quote returns a word as it has to be typed in a shell.
func Quote(word string) string {
	isPlain := func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("%+,-./:=@_", r)
	}
	if word != "" && strings.TrimFunc(word, isPlain) == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
