// Package report lays out flows and figures for people to read.
package report

import (
	"bufio"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	// pageRows is how many rows a Table holds back to size its columns.
	pageRows = 2000
	gap      = 2
)

// Column describes a column of a Table.
type Column struct {
	Title string
	Right bool // aligned to the right
	// Optional columns are left out, highest first, if the table is too wide.
	Optional int
}

// Table prints rows in aligned columns, in bounded memory. Write errors stay
// with Out.
type Table struct {
	Out     *bufio.Writer
	Columns []Column
	Width   int // of the terminal, or 0

	rows   [][]string
	widths []int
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
	if t.widths == nil {
		titles := make([]string, len(t.Columns))
		for i, c := range t.Columns {
			titles[i] = c.Title
		}
		t.rows, t.widths = slices.Insert(t.rows, 0, titles), make([]int, len(titles))
	}
	for _, row := range t.rows {
		for i, cell := range row[:len(row)/len(t.widths)*len(t.widths)] {
			t.widths[i] = max(t.widths[i], utf8.RuneCountInString(cell))
		}
	}
	shown := t.fit()
	for _, row := range t.rows {
		t.print(row, shown)
	}
	t.rows = t.rows[:0]
}

// fit chooses the columns to show.
func (t *Table) fit() (shown []int) {
	width := -gap
	for i, w := range t.widths {
		shown, width = append(shown, i), width+w+gap
	}
	if last := len(shown) - 1; !t.Columns[last].Right { // it can have a line of its own
		width -= t.widths[last] + gap
	}
	for t.Width > 0 && width > t.Width {
		drop := slices.MaxFunc(shown, func(a, b int) int { return t.Columns[a].Optional - t.Columns[b].Optional })
		if t.Columns[drop].Optional == 0 {
			break
		}
		shown, width = slices.DeleteFunc(shown, func(i int) bool { return i == drop }), width-t.widths[drop]-gap
	}
	return shown
}

// print puts a last cell that doesn't fit on a line of its own.
func (t *Table) print(row []string, shown []int) {
	if len(row) < len(t.widths) {
		_, _ = t.Out.WriteString(row[0] + "\n")
		return
	}
	var line string
	for _, i := range shown {
		padding := strings.Repeat(" ", t.widths[i]-utf8.RuneCountInString(row[i]))
		switch {
		case t.Columns[i].Right:
			line += padding + row[i] + "  "
		case i == len(row)-1 && row[i] != "" && t.Width > 0 && utf8.RuneCountInString(line+row[i]) > t.Width:
			line = strings.TrimRight(line, " ") + "\n    " + row[i]
		default:
			line += row[i] + padding + "  "
		}
	}
	_, _ = t.Out.WriteString(strings.TrimRight(line, " ") + "\n")
}
