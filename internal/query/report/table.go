// Package report produces the output of `probe dump` and `probe top`: records, rankings and charts, as tables that
// fit the terminal, JSON Lines or CSV.
package report

import (
	"bufio"
	"slices"
	"strings"
	"unicode/utf8"

	"flowprobe/internal/cli/console"
)

// pageRows is how many rows a Table holds back to size its columns.
const pageRows = 2000

// Table prints rows in aligned columns. To bound its memory it prints a page of rows at a time, so a column may get
// wider from one page to the next. One goroutine owns it. Write errors are left for Out.Flush to report.
type Table struct {
	Out     *bufio.Writer
	Columns []Column
	Width   int // of the terminal; 0 for no limit

	rows    [][]string  // not yet printed
	widths  []int       // of each column's longest cell so far
	least   []int       // the width below which each column cannot be cut
	places  []placement // the layout of the last page
	text    []byte      // scratch space for a line
	heading string      // the last one that printHeading printed
}

// Add adds a row with a cell for each column, or with a single cell that takes a whole line. The Table keeps the
// slice until the next Flush, and cuts any text in it that is too long; see cutText.
func (t *Table) Add(row ...string) {
	t.rows = append(t.rows, row)
	if len(t.rows) == pageRows {
		t.Flush()
	}
}

// Flush prints the rows that are held back. The titles come before the first page, and again when a page shows other
// columns.
func (t *Table) Flush() {
	titles := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		titles[i] = c.Title
	}
	if t.widths == nil {
		t.widths = make([]int, len(titles))
	}
	if t.least == nil {
		t.least = make([]int, len(titles))
		for i, title := range titles {
			t.least[i] = length(title)
		}
	}
	for _, row := range append(t.rows, titles) {
		if len(row) < len(t.widths) { // a whole line has no bearing on the columns
			continue
		}
		for i, cell := range row[:len(t.widths)] {
			t.widths[i] = max(t.widths[i], length(cell))
			if len(cell) > max(t.least[i], minText) && t.Columns[i].mayBeCut() {
				t.least[i] = max(t.least[i], length(cutText(cell, minText)))
			}
		}
	}
	before := t.places
	fitted := fitText(t.Columns, t.widths, t.least, t.Width)
	t.places = layOut(t.Columns, fitted, t.Width)
	if before == nil || len(before) != len(t.places) {
		t.print(titles, true)
	}
	for _, row := range t.rows {
		if len(row) < len(t.widths) {
			t.printLine(console.Wrap(row[0], t.Width, indent))
		} else {
			for i, width := range fitted {
				if width < t.widths[i] {
					row[i] = cutText(row[i], width)
				}
			}
			t.printHeading(row)
			t.print(row, false)
		}
	}
	t.rows = t.rows[:0]
}

func length(cell string) int { return utf8.RuneCountInString(cell) }

func (t *Table) printLine(text string) {
	_, _ = t.Out.WriteString(strings.TrimRight(text, " "))
	_ = t.Out.WriteByte('\n')
}

// printHeading prints the row's first cell on a line of its own, if that is a Heading column that was left out and
// its value has changed.
func (t *Table) printHeading(row []string) {
	if t.Columns[0].Heading && t.places[0].column != 0 && row[0] != t.heading && row[0] != "-" {
		t.heading = row[0]
		t.printLine(row[0])
	}
}

// print prints one row. A cell that has no room starts a new line.
func (t *Table) print(row []string, isTitles bool) {
	isLong := func(p placement) bool { return t.Columns[p.column].Endpoint && length(row[p.column]) > p.width }
	startsLine := func(p placement) bool { return p.startsLine }
	stacked := slices.ContainsFunc(t.places, isLong) // the destination goes below the source
	firstEndpoint := -1                              // the source's position, once it is known
	line := t.text[:0]
	used := 0 // characters in line
	for _, p := range t.places {
		c := t.Columns[p.column]
		cell, at := row[p.column], p.at
		if cell == "" && !c.Trailing && slices.ContainsFunc(t.places, startsLine) {
			cell = "-" // otherwise a row of several lines might lack its first
		}
		switch {
		case c.Right:
			at += p.width - length(cell)
		case c.Endpoint && firstEndpoint < 0:
			firstEndpoint = at
		case c.Endpoint && stacked:
			const arrow = "-> "
			cell = arrow + cell
			at = max(firstEndpoint-len(arrow), 0)
		case c.Trailing && t.Width > 0 && at+length(cell) > t.Width:
			at = indent
			if isTitles {
				cell = ""
			}
		}
		if t.Width > 0 && at+length(cell) > t.Width {
			at = max(t.Width-length(cell), indent)
		}
		if used > 0 && (p.startsLine || cell != "" && used+gap > at) {
			t.printLine(console.Wrap(string(line), t.Width, indent))
			line, used = line[:0], 0
		}
		if cell != "" {
			for ; used < at; used++ {
				line = append(line, ' ')
			}
			line = append(line, cell...)
			used = at + length(cell)
		}
	}
	t.text = line
	t.printLine(console.Wrap(string(line), t.Width, indent))
}
