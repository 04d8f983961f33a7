package console

import (
	"bytes"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"
)

var (
	// A line may break behind a space, and in a list behind a comma.
	words = regexp.MustCompile(`(?:[^ ,]|,\d{3}\b)*(?:, *| +|$)`)
	// A command may break before a flag, and elsewhere between words that are not quoted.
	shellWords   = regexp.MustCompile(`(?:--?\w\S* )?(?:[^ ']|'[^']*')+ *| +`)
	secondColumn = regexp.MustCompile(`^ *\S+(?: \S+)?  +`)
)

// Wrap breaks a line to a width, if that is not 0, and indents its further lines.
// A word that is too long stays whole.
func Wrap(line string, width, indent int) string { return wrap(words, line, width, indent, "") }

// WrapCommand does so for a shell's command line.
func WrapCommand(line string, width, indent int) string {
	return wrap(shellWords, line, width, indent, ` \`)
}

func wrap(words *regexp.Regexp, line string, width, indent int, mark string) string {
	if width == 0 || utf8.RuneCountInString(line) <= width {
		return line
	}
	var done, current string
	for _, word := range words.FindAllString(line, -1) {
		if longer := strings.TrimRight(current+word, " ") + mark; utf8.RuneCountInString(longer) > width && strings.TrimSpace(current) != "" {
			done, current = done+strings.TrimRight(current, " ")+mark+"\n", strings.Repeat(" ", indent)
		}
		current += word
	}
	return done + current
}

// Fitted returns a Writer of whole lines that wraps them if f is a terminal,
// under their second column if they have one.
func Fitted(f *os.File) io.Writer {
	if Width(f) == 0 {
		return f
	}
	return &fitted{file: f}
}

type fitted struct {
	file    *os.File
	partial []byte
}

func (w *fitted) Write(b []byte) (int, error) {
	w.partial = append(w.partial, b...)
	end, width := bytes.LastIndexByte(w.partial, '\n')+1, Width(w.file)
	var out strings.Builder
	for line := range strings.Lines(string(w.partial[:end])) {
		indent := max(len(secondColumn.FindString(line)), len(line)-len(strings.TrimLeft(line, " "))+2)
		out.WriteString(Wrap(line[:len(line)-1], width, min(indent, width/3)) + "\n")
	}
	w.partial = w.partial[end:]
	_, err := w.file.WriteString(out.String())
	return len(b), err
}
