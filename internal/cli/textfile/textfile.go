// Package textfile reads text as people's editors save it.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxLine is the longest line, in bytes.
const MaxLine = 4 << 20

// Decode returns a reader of the text as UTF-8 without a byte-order mark. UTF-16 is recognised by
// its byte-order mark, or by the zero byte in each of its first two characters. Invalid UTF-8
// passes unchanged.
func Decode(in io.Reader) io.Reader {
	r := bufio.NewReader(in)
	fallback := transform.Transformer(transform.Nop)
	if b, _ := r.Peek(4); len(b) == 4 && b[0] != 0 && b[2] != 0 && b[1]|b[3] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(b) == 4 && b[1] != 0 && b[3] != 0 && b[0]|b[2] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if bytes.HasPrefix(b, []byte("\ufeff")) { // seeing this, BOMOverride would silently replace bad UTF-8
		_, _ = r.Discard(3)
	}
	return transform.NewReader(r, unicode.BOMOverride(fallback))
}

// LineError is a fault in one line.
type LineError struct {
	Line  int
	Cause error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Cause) }

func (e *LineError) Unwrap() error { return e.Cause }

// Lines calls each for every line that is not blank, with the line's number and its trimmed text,
// which is valid only during the call. fault is set if the line is too long or is not UTF-8. Lines
// may end in LF, CRLF or CR. Lines stops at the first error from each or from in, and returns it.
func Lines(in io.Reader, each func(number int, line []byte, fault error) error) error {
	r := bufio.NewReaderSize(Decode(in), 64<<10)
	var line []byte
	for number := 1; ; number++ {
		var fault, err error
		line, err = readLine(r, line[:0])
		if len(line) > MaxLine {
			fault = fmt.Errorf("it is longer than the limit of %d MB", MaxLine>>20)
		} else if !utf8.Valid(line) {
			fault = errors.New("it is not UTF-8 (save the file as UTF-8)")
		}
		// Concatenated files can have a byte-order mark on any line, and DOS ends a file with Ctrl-Z.
		if text := bytes.Trim(line, " \t\u00a0\ufeff\x1a"); len(text) > 0 {
			if err := each(number, text, fault); err != nil {
				return err
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// readLine appends the next line, without its ending, to line. It consumes all of an overlong line,
// but keeps only a little more than MaxLine.
func readLine(r *bufio.Reader, line []byte) ([]byte, error) {
	for {
		if _, err := r.Peek(1); err != nil {
			return line, err
		}
		b, _ := r.Peek(r.Buffered())
		n := bytes.IndexAny(b, "\r\n")
		if n < 0 {
			n = len(b)
		}
		if len(line) <= MaxLine {
			line = append(line, b[:n]...)
		}
		_, _ = r.Discard(n)
		if n < len(b) {
			if end, _ := r.ReadByte(); end == '\r' {
				if next, _ := r.Peek(1); len(next) == 1 && next[0] == '\n' {
					_, _ = r.Discard(1)
				}
			}
			return line, nil
		}
	}
}

var boundary = regexp.MustCompile(`-----(?:BEGIN|END) [A-Z0-9 ]+-----`)

// PEM returns a file of PEM blocks as package pem needs it, however it was saved, indented or
// concatenated, and without comment lines. PEM is ASCII, so byte-order marks and the zero bytes of
// UTF-16 are simply dropped.
func PEM(file []byte) []byte {
	ascii := slices.DeleteFunc(slices.Clone(file), func(c byte) bool { return c == 0 || c > '~' })
	var clean []byte
	for line := range bytes.FieldsFuncSeq(ascii, func(c rune) bool { return c == '\r' || c == '\n' }) {
		if !bytes.HasPrefix(bytes.TrimSpace(line), []byte("#")) {
			separated := boundary.ReplaceAll(line, []byte("\n$0\n")) // each boundary needs a line of its own
			clean = append(clean, bytes.TrimSpace(separated)...)
			clean = append(clean, '\n')
		}
	}
	return clean
}
