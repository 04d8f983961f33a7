package text

import (
	"encoding/csv"
	"io"
	"slices"
	"strings"

	"flowprobe/internal/ipfix"
)

// CSV writes records as rows under a line of keys.
type CSV struct {
	json JSON
	out  *csv.Writer
	keys []string
}

// NewCSV writes the first line. Errors stay until Flush.
func NewCSV(w io.Writer, keys []string, names bool) *CSV {
	c := &CSV{json: JSON{Names: names}, out: csv.NewWriter(w), keys: keys}
	if len(keys) > 0 {
		_ = c.out.Write(keys)
	}
	return c
}

// Row returns the cells of r for some keys; those that it lacks are empty. With
// guard, text that a spreadsheet would run gets an apostrophe before it.
func (j *JSON) Row(r *ipfix.Record, keys []string, guard bool) []string {
	have, cells, nodes := j.Cells(r)
	row := make([]string, len(keys))
	for column, key := range keys {
		i := slices.Index(have, key)
		if i < 0 {
			n, ok := standIn(&r.Session.Model, nodes, key)
			if !ok {
				continue
			}
			i, nodes, cells = len(nodes), append(nodes, n), append(cells, j.cell(&r.Session.Model, &n))
		}
		text := strings.TrimSpace(cells[i])
		row[column] = cells[i]
		if guard && text != "" && strings.ContainsRune("=+-@", rune(text[0])) && (nodes[i].Type == ipfix.TypeString || text[1:] == "inf") {
			row[column] = "'" + cells[i]
		}
	}
	return row
}

// Write adds a row.
func (c *CSV) Write(r *ipfix.Record) { _ = c.out.Write(c.json.Row(r, c.keys, true)) }

// Flush returns the first error.
func (c *CSV) Flush() error {
	c.out.Flush()
	return c.out.Error()
}
