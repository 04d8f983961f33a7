package filter

// This file parses the list after "in": values with commas between them, and files of values.

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"flowprobe/internal/cli/textfile"
	"flowprobe/internal/host/osfile"
)

// The limits of the files that one filter reads, all of them together.
const (
	MaxLists      = 32
	MaxListValues = 10_000_000
	MaxListBytes  = 512 << 20
	maxListLine   = 64 << 10
)

// List describes a file of values that a filter has read.
type List struct {
	Path   string
	Values int
	// SHA256 is the digest of the file, in hex. Only a filter for packets has it, since flow files record that filter.
	SHA256 string
}

// list parses the values and files after "in", which may stand in brackets.
func (p *parser) list(s subject) *node {
	hasBracket, start := p.accept("(") != "", p.at
	leaf := newSet(s.syntax.Kind)
	for wantsValue := true; wantsValue || strings.HasPrefix(p.raw(0), ","); p.at++ {
		word := p.raw(0)
		if word == "" || strings.Contains(symbols, word[:1]) {
			return p.unexpected("a value or @FILE")
		}
		for at := 0; at < len(word); at++ {
			item := word[at : at+wordLength(word[at:], ",")]
			if err := p.addItem(&leaf, s.syntax, item); err != nil {
				p.fail(err.Error())
				p.err.Offset, p.err.Word = p.err.Offset+at, item
				return nil
			}
			at += len(item)
		}
		wantsValue = strings.HasSuffix(word, ",")
	}
	leaf.typed = "in " + p.text[p.spans[start].start:p.spans[p.at-1].end]
	if hasBracket && p.accept(")") == "" {
		return p.unexpected(`")"`)
	}
	leaf.finishSet()
	return s.test(leaf)
}

// addItem adds a value, or those of an @FILE, to the set of a leaf.
func (p *parser) addItem(leaf *node, syntax *Syntax, item string) error {
	path, isFile := strings.CutPrefix(item, "@")
	switch {
	case item == "" || isFile && p.formOnly:
		return nil
	case !isFile:
		return leaf.addValue(syntax, unquote(item))
	case path == "":
		return errors.New("the name of a file must follow the @")
	case len(p.lists) == MaxLists:
		return fmt.Errorf("a filter may read at most %d lists", MaxLists)
	}
	path = osfile.ExpandHome(unquote(path))
	if err := p.readList(leaf, syntax, path); err != nil {
		return fmt.Errorf("read %s: %w", path, osfile.Cause(err))
	}
	return nil
}

// readList adds the values in a file to the set of a leaf.
func (p *parser) readList(leaf *node, syntax *Syntax, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // nothing was written
	limited := &io.LimitedReader{R: f, N: MaxListBytes + 1 - p.listBytes}
	in, digest := io.Reader(limited), sha256.New()
	if p.ForPackets {
		in = io.TeeReader(in, digest)
	}
	list := List{Path: path}
	err = eachValue(in, syntax.Kind == Text, func(value string) error {
		list.Values++
		if p.listValues+list.Values > MaxListValues {
			return fmt.Errorf("the lists of a filter may have at most %d values", MaxListValues)
		}
		return leaf.addValue(syntax, value)
	})
	if limited.N == 0 {
		return fmt.Errorf("the lists of a filter may have at most %d MB", MaxListBytes>>20)
	}
	if p.ForPackets {
		list.SHA256 = hex.EncodeToString(digest.Sum(nil))
	}
	p.lists, p.listValues = append(p.lists, list), p.listValues+list.Values
	p.listBytes = MaxListBytes + 1 - limited.N
	return err
}

// eachValue calls add with the value on each line that has one. An error gets the number of its line. It takes many
// lines at a time, which makes a long list several times as fast to read as with textfile.Lines.
func eachValue(in io.Reader, isText bool, add func(value string) error) error {
	scanner := bufio.NewScanner(textfile.Decode(in))
	scanner.Buffer(make([]byte, maxListLine), maxListLine)
	scanner.Split(wholeLines)
	number := 0
	for scanner.Scan() {
		lines := strings.ReplaceAll(strings.ReplaceAll(scanner.Text(), "\r\n", "\n"), "\r", "\n")
		isValid, hasComments := utf8.ValidString(lines), strings.Contains(lines, "#") || strings.Contains(lines, ";")
		for line := range strings.Lines(lines) {
			number++
			line = strings.TrimSuffix(line, "\n")
			if line == "" || hasComments || !isPlain(line[0]) || !isPlain(line[len(line)-1]) {
				if line = stripLine(line, isText); line == "" {
					continue
				}
			}
			if !isValid && !utf8.ValidString(line) {
				return &textfile.LineError{Line: number, Cause: errors.New("it is not UTF-8 (save the file as UTF-8)")}
			}
			if err := add(unquote(line)); err != nil {
				return &textfile.LineError{Line: number, Cause: err}
			}
		}
	}
	if errors.Is(scanner.Err(), bufio.ErrTooLong) {
		return &textfile.LineError{Line: number + 1, Cause: fmt.Errorf("it is longer than %d KB", maxListLine>>10)}
	}
	return scanner.Err()
}

// wholeLines is a bufio.SplitFunc that gives all the lines that have ended.
func wholeLines(data []byte, atEOF bool) (int, []byte, error) {
	n := len(data)
	if !atEOF { // a final CR may be the first half of a CRLF
		n = bytes.LastIndexAny(bytes.TrimSuffix(data, []byte("\r")), "\r\n") + 1
	}
	if n == 0 {
		return 0, nil, nil
	}
	return n, data[:n], nil
}

// isPlain reports whether stripLine leaves the byte c at either end of a line without a comment.
func isPlain(c byte) bool { return c > ',' && c < utf8.RuneSelf }

// stripLine removes a line's comment, and the blanks around its value. Text may contain a #, so there a comment
// begins only after a blank. Other values also lose the empty cells that a spreadsheet adds, and may have a comment
// after a blank and a semicolon, as some published lists do.
func stripLine(line string, isText bool) string {
	isBlank := func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\x1a' }
	line = strings.TrimLeftFunc(line, isBlank)
	for i := quotedLength(line); i < len(line); i++ {
		if c := line[i]; c == '#' || c == ';' && !isText {
			previous, _ := utf8.DecodeLastRuneInString(line[:i])
			if i == 0 || isBlank(previous) || c == '#' && !isText {
				line = line[:i]
			}
		}
	}
	return strings.TrimRightFunc(line, func(r rune) bool { return isBlank(r) || !isText && (r == ',' || r == ';') })
}

// newSet returns a leaf with an empty set for values of a kind.
func newSet(kind Kind) node {
	switch kind {
	case Number:
		return node{numbers: &numberSet{}}
	case Address:
		return node{addresses: &addressSet{}}
	}
	return node{texts: &textSet{}}
}

// finishSet makes the set of a leaf ready for searches.
func (n *node) finishSet() {
	switch {
	case n.numbers != nil:
		n.numbers.finish()
	case n.addresses != nil:
		n.addresses.finish()
	default:
		n.texts.finish()
	}
}

// addValue adds a value to the set of a leaf. Numbers and addresses may be ranges, with a dash between their ends.
func (n *node) addValue(syntax *Syntax, word string) error {
	switch syntax.Kind {
	case Address:
		first, last, err := parseAddresses(word)
		if err != nil {
			return err
		} else if syntax.FitsAddress != nil && !syntax.FitsAddress(first, last) {
			return syntax.refusal(word)
		}
		n.addresses.add(first, last)
	case Number:
		low, high, ok := syntax.numbers(word)
		if !ok {
			return syntax.refusal(word)
		}
		n.numbers.add(low, high)
	default:
		text, ok := syntax.text(word)
		if ok && syntax.Kind == domain {
			text, ok = listedName(text)
		}
		if !ok {
			return syntax.refusal(word)
		}
		n.texts.add(text)
	}
	return nil
}

// numbers reads a number or a range in a list. A leading zero does not make it octal there, as it does in "port 010".
func (s *Syntax) numbers(word string) (low, high uint64, ok bool) {
	parse := func(word string) (uint64, bool) {
		for len(word) > 1 && word[0] == '0' && strings.Trim(word, "0123456789") == "" {
			word = word[1:]
		}
		return s.ParseNumber(word)
	}
	if n, ok := parse(word); ok {
		return n, n, true
	}
	from, to, _ := strings.Cut(word, "-")
	low, lowOK := parse(from)
	high, highOK := parse(to)
	return min(low, high), max(low, high), lowOK && highOK && !s.Unordered
}

// listedName returns a name as a set keeps it. It refuses what shows that a line is more than a name, such as a URL or
// a line of a hosts file, since that would never match.
func listedName(name string) (string, bool) {
	hasCapitals := false
	for i := range len(name) {
		switch c := name[i]; {
		case c >= 'a' && c <= 'z', c >= '0' && c <= '9', c == '.', c == '-', c == '_', c >= utf8.RuneSelf:
		case c >= 'A' && c <= 'Z':
			hasCapitals = true
		default:
			return "", false
		}
	}
	if hasCapitals {
		name = string(appendLower(nil, []byte(name)))
	}
	return name, len(name) <= maxName
}
