package report

import "slices"

const (
	gap    = 2 // spaces between columns
	indent = 4 // spaces before a row's continuation lines
)

// Column describes a column of a Table.
type Column struct {
	Title string
	Right bool // aligned to the right
	// Optional, if it is above 0, lets a table that is too wide leave the column out. The highest goes first.
	Optional int
	// Heading is for an optional first column. If the column is left out, its value is printed on a line of its own
	// whenever it changes.
	Heading bool
	// Endpoint marks the source and destination columns, which are narrowed if leaving columns out is not enough. A
	// row whose address then doesn't fit shows the destination below the source.
	Endpoint bool
	// Trailing marks a last column that takes no part in the fitting. A cell that is too long moves to the next line.
	Trailing bool
}

// placement is where a column is shown.
type placement struct {
	column     int  // index into the table's columns
	at, width  int  // in characters
	startsLine bool // the row continues on a new line here
}

// layOut places columns of the given widths on a terminal; a terminalWidth of 0 is no limit. To make them fit, it
// first leaves out optional columns, then narrows the endpoints, and at last continues the row on further lines.
func layOut(columns []Column, widths []int, terminalWidth int) (places []placement) {
	excess := -gap - terminalWidth // characters too many; the last column has no gap after it
	for i, c := range columns {
		places = append(places, placement{column: i, width: widths[i]})
		if !c.Trailing {
			excess += widths[i] + gap
		}
	}
	for terminalWidth > 0 && excess > 0 {
		p := slices.MaxFunc(places, func(a, b placement) int {
			return columns[a.column].Optional - columns[b.column].Optional
		})
		if columns[p.column].Optional == 0 {
			break
		}
		places = slices.DeleteFunc(places, func(other placement) bool { return other == p })
		excess -= p.width + gap
	}
	for terminalWidth > 0 && excess > 0 && narrowEndpoint(columns, places) {
		excess--
	}
	at := 0
	for i := range places {
		p := &places[i]
		if terminalWidth > 0 && i > 0 && at+p.width > terminalWidth && !columns[p.column].Trailing {
			p.startsLine = true
			at = indent
		}
		p.at = at
		at += p.width + gap
	}
	return places
}

// narrowEndpoint takes one character from the widest endpoint column. It reports false if each is already as narrow
// as its title.
func narrowEndpoint(columns []Column, places []placement) bool {
	var widest *placement
	for i, p := range places {
		c := columns[p.column]
		if c.Endpoint && p.width > len(c.Title) && (widest == nil || p.width > widest.width) {
			widest = &places[i]
		}
	}
	if widest != nil {
		widest.width--
	}
	return widest != nil
}
