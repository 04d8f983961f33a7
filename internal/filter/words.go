package filter

// This file splits an expression into words, and has the errors that point at one.

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// MaxWords is the most words and symbols in an expression. A list with commas between its values is one word.
const MaxWords = 100_000

const (
	spaces  = " \t\n\f\r"
	symbols = "()!&|<>="
)

// span is where a word lies in an expression.
type span struct{ start, end int }

// splitWords returns the first words and symbols of text, up to limit.
func splitWords(text string, limit int) (spans []span) {
	for at := 0; at < len(text) && len(spans) < limit; {
		start := at
		switch c := text[at]; {
		case strings.IndexByte(spaces, c) >= 0:
			at++
			continue
		case strings.IndexByte(symbols, c) < 0:
			at += wordLength(text[at:], spaces+symbols)
		default:
			at++
			switch text[start:min(start+2, len(text))] {
			case "&&", "||", "<=", ">=", "==", "!=":
				at++
			}
		}
		spans = append(spans, span{start, at})
	}
	return spans
}

// wordLength returns the length of text up to the first of the bytes in ends that is outside quotes. A quote opens
// only where a value can begin: at the start, or after a comma or an @.
func wordLength(text, ends string) (n int) {
	for n < len(text) && strings.IndexByte(ends, text[n]) < 0 {
		if n == 0 || text[n-1] == ',' || text[n-1] == '@' {
			n += max(quotedLength(text[n:]), 1)
		} else {
			n++
		}
	}
	return n
}

// quotedLength returns the length of the quoted string that text starts with, or 0 if there is none. Between double
// quotes, a backslash protects the next byte.
func quotedLength(text string) int {
	if text == "" || text[0] != '"' && text[0] != '\'' {
		return 0
	}
	for i := 1; i < len(text); i++ {
		if text[i] == text[0] {
			return i + 1
		} else if text[i] == '\\' && text[0] == '"' {
			i++
		}
	}
	return 0
}

// unquote returns a word without its quotes, if it has any. Between double quotes, the escapes of JSON and Go count.
func unquote(word string) string {
	if word == "" || quotedLength(word) != len(word) {
		return word
	}
	if text, err := strconv.Unquote(word); err == nil && word[0] == '"' {
		return text
	}
	return word[1 : len(word)-1]
}

// Error is a fault in an expression, or in a list that it names.
type Error struct {
	Text   string // the whole expression
	Offset int    // of Word in Text, in bytes
	Word   string // the word at fault; empty if the expression ends too early
	Cause  string
}

// Error gives the cause, and on two more lines points at the word. Of a long expression it shows the part around it.
func (e *Error) Error() string {
	const context = 200 // characters to each side
	before, from := []rune(e.Text[:e.Offset]), []rune(e.Text[e.Offset:])
	if len(before) > context {
		before = append([]rune("..."), before[len(before)-context:]...)
	}
	if len(from) > context {
		from = append(from[:context], []rune("...")...)
	}
	flat := strings.Map(func(r rune) rune {
		if strings.ContainsRune(spaces, r) {
			return ' '
		}
		return r
	}, string(before)+string(from))
	carets := strings.Repeat("^", max(1, min(utf8.RuneCountInString(e.Word), context)))
	return fmt.Sprintf("filter: %s\n| %s\n| %s%s", e.Cause, flat, strings.Repeat(" ", len(before)), carets)
}
