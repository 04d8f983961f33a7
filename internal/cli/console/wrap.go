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
	// words matches the pieces between which text may break: after a space, and after a comma
	// that is no thousands separator.
	words = regexp.MustCompile(`(?:[^ ,]|,\d{3}\b)*(?:, *| +|$)`)
	// shellWords does the same for a command. It keeps quoted text whole, and a flag with its value.
	shellWords = regexp.MustCompile(`(?:--?\w\S* )?(?:[^ ']|'[^']*')+ *| +`)
	// secondColumn matches a line's start up to its second column: one or two words, and a gap.
	secondColumn = regexp.MustCompile(`^ *\S+(?: \S+)?  +`)
)

// Wrap breaks a line into lines of at most width columns, and indents all but the first. A word
// that is too long stays whole. A width of 0 leaves the line as it is.
func Wrap(line string, width, indent int) string { return wrap(words, line, width, indent, "") }

// WrapCommand is Wrap for a shell command. It ends each broken line with a backslash.
func WrapCommand(line string, width, indent int) string {
	return wrap(shellWords, line, width, indent, ` \`)
}

// wrap breaks a line between the matches of words, and ends each broken line with continuation.
func wrap(words *regexp.Regexp, line string, width, indent int, continuation string) string {
	if width == 0 || utf8.RuneCountInString(line) <= width {
		return line
	}
	var done, current string
	for _, word := range words.FindAllString(line, -1) {
		longer := strings.TrimRight(current+word, " ") + continuation
		if utf8.RuneCountInString(longer) > width && strings.TrimSpace(current) != "" {
			done += strings.TrimRight(current, " ") + continuation + "\n"
			current = strings.Repeat(" ", indent)
		}
		current += word
	}
	return done + current
}

// Fitted returns a Writer that wraps lines to the width of f, or f itself if that is not a
// terminal. A line with two columns continues under the second. The Writer holds text back until
// its newline comes, and is for one goroutine.
func Fitted(f *os.File) io.Writer {
	if Width(f) == 0 {
		return f
	}
	return &fitted{file: f}
}

type fitted struct {
	file    *os.File
	partial []byte // the text since the last newline
}

func (w *fitted) Write(b []byte) (int, error) {
	w.partial = append(w.partial, b...)
	end := bytes.LastIndexByte(w.partial, '\n') + 1
	width := Width(w.file)
	var out strings.Builder
	for line := range strings.Lines(string(w.partial[:end])) {
		ownIndent := len(line) - len(strings.TrimLeft(line, " "))
		indent := max(len(secondColumn.FindString(line)), ownIndent+2)
		out.WriteString(Wrap(line[:len(line)-1], width, min(indent, width/3)) + "\n")
	}
	w.partial = w.partial[end:]
	_, err := w.file.WriteString(out.String())
	return len(b), err
}
