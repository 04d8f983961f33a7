package report

import "slices"

const (
	gap    = 2
	indent = 4 // of a row's further lines
)

// Column describes a column of a Table.
type Column struct {
	Title string
	Right bool // aligned to the right
	// Optional columns are left out, highest first, if the table is too wide.
	Optional int
	// Heading keeps the first column's values, on lines of their own, if it is left out.
	Heading bool
	// Endpoint columns get narrower next. A row with a longer cell has them one above the other.
	Endpoint bool
	// Trailing marks a last column whose cells get a line of their own if they need one.
	Trailing bool
}

// place is where a column is shown.
type place struct {
	column     int
	at, width  int
	startsLine bool
}

// layOut fits columns of these widths to a terminal's, if that is not 0. What
// is still too wide goes on in further lines.
func layOut(columns []Column, widths []int, room int) (places []place) {
	excess := -gap - room
	for i, c := range columns {
		places = append(places, place{column: i, width: widths[i]})
		if !c.Trailing {
			excess += widths[i] + gap
		}
	}
	for room > 0 && excess > 0 {
		p := slices.MaxFunc(places, func(a, b place) int { return columns[a.column].Optional - columns[b.column].Optional })
		if columns[p.column].Optional == 0 {
			break
		}
		places, excess = slices.DeleteFunc(places, func(other place) bool { return other == p }), excess-p.width-gap
	}
	for room > 0 && excess > 0 && narrowEndpoint(columns, places) {
		excess--
	}
	at := 0
	for i := range places {
		p := &places[i]
		if room > 0 && i > 0 && at+p.width > room && !columns[p.column].Trailing {
			at, p.startsLine = indent, true
		}
		p.at, at = at, at+p.width+gap
	}
	return places
}

// narrowEndpoint takes a character from the widest, unless all are down to their titles.
func narrowEndpoint(columns []Column, places []place) bool {
	var widest *place
	for i, p := range places {
		if c := columns[p.column]; c.Endpoint && p.width > len(c.Title) && (widest == nil || p.width > widest.width) {
			widest = &places[i]
		}
	}
	if widest != nil {
		widest.width--
	}
	return widest != nil
}
