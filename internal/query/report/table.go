// Package report lays out flows and figures for people to read.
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

// Table prints rows in aligned columns, in bounded memory. Write errors stay
// with Out.
type Table struct {
	Out     *bufio.Writer
	Columns []Column
	Width   int // of the terminal, or 0

	rows    [][]string
	widths  []int
	places  []place
	text    []byte
	heading string // the last that was printed
}

// Add adds a row with a cell for each column, or a single cell for a whole line.
func (t *Table) Add(row ...string) {
	t.rows = append(t.rows, row)
	if len(t.rows) == pageRows {
		t.Flush()
	}
}

// Flush prints the rows that are held back.
func (t *Table) Flush() {
	titles := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		titles[i] = c.Title
	}
	if t.widths == nil {
		t.widths = make([]int, len(titles))
	}
	for _, row := range append(t.rows, titles) {
		for i, cell := range row[:len(row)/len(t.widths)*len(t.widths)] {
			t.widths[i] = max(t.widths[i], length(cell))
		}
	}
	before := t.places
	t.places = layOut(t.Columns, t.widths, t.Width)
	if before == nil || len(before) != len(t.places) {
		t.print(titles, true)
	}
	for _, row := range t.rows {
		if len(row) < len(t.widths) {
			t.line(console.Wrap(row[0], t.Width, indent))
		} else {
			t.printHeading(row)
			t.print(row, false)
		}
	}
	t.rows = t.rows[:0]
}

func length(cell string) int { return utf8.RuneCountInString(cell) }

func (t *Table) line(text string) {
	_, _ = t.Out.WriteString(strings.TrimRight(text, " "))
	_ = t.Out.WriteByte('\n')
}

// printHeading gives a first column that is left out a line, whenever it changes.
func (t *Table) printHeading(row []string) {
	if t.Columns[0].Heading && t.places[0].column != 0 && row[0] != t.heading && row[0] != "-" {
		t.heading = row[0]
		t.line(row[0])
	}
}

// print never cuts a cell. One that has no room starts a new line.
func (t *Table) print(row []string, isTitles bool) {
	isLong := func(p place) bool { return t.Columns[p.column].Endpoint && length(row[p.column]) > p.width }
	stacked, firstEndpoint := slices.ContainsFunc(t.places, isLong), -1
	line, used := t.text[:0], 0 // in characters
	for _, p := range t.places {
		c, cell, at := t.Columns[p.column], row[p.column], p.at
		if cell == "" && !c.Trailing && slices.ContainsFunc(t.places, func(p place) bool { return p.startsLine }) {
			cell = "-" // or a row might lack its first line
		}
		switch {
		case c.Right:
			at += p.width - length(cell)
		case c.Endpoint && firstEndpoint < 0:
			firstEndpoint = at
		case c.Endpoint && stacked:
			cell, at = "-> "+cell, max(firstEndpoint-3, 0)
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
			t.line(console.Wrap(string(line), t.Width, indent))
			line, used = line[:0], 0
		}
		if cell != "" {
			for ; used < at; used++ {
				line = append(line, ' ')
			}
			line, used = append(line, cell...), at+length(cell)
		}
	}
	t.text = line
	t.line(console.Wrap(string(line), t.Width, indent))
}
