package manual

import (
	"strings"

	"flowprobe/internal/cli/console"
)

// Topic is a list of terms that several commands share. It is a page of the help, and a section of the manual page.
type Topic struct {
	Name    string // as in `probe help NAME`
	Short   string // for the list of topics
	Before  string // the paragraph before the terms
	Terms   []Term
	Remarks []string // the paragraphs after the terms
}

// Term is a word with its meaning.
type Term struct{ Name, Meaning string }

// Help returns the topic's page, in lines of at most that width.
func (t *Topic) Help(width int) string {
	lines := []string{console.Wrap(t.Before, width, 0), ""}
	for _, term := range t.Terms {
		lines = appendEntry(lines, "  "+term.Name, term.Meaning, nameColumn, width)
	}
	for _, remark := range t.Remarks {
		lines = append(lines, "", console.Wrap(remark, width, 0))
	}
	return strings.Join(lines, "\n") + "\n"
}

// section returns the topic in roff, without a final newline.
func (t *Topic) section() string {
	lines := []string{".SH " + strings.ToUpper(t.Name), roff(t.Before)}
	for _, term := range t.Terms {
		lines = append(lines, ".TP", `\fB`+roff(term.Name)+`\fR`, roff(term.Meaning))
	}
	for _, remark := range t.Remarks {
		lines = append(lines, ".PP", roff(remark))
	}
	return strings.Join(lines, "\n")
}
