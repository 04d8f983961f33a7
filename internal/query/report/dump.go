package report

import (
	"bufio"
	"cmp"
	"io"
	"strings"
	"time"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
)

// DumpConfig says how records are printed.
type DumpConfig struct {
	Format  string         // table, json or csv
	JSON    text.JSON      // its Fields are the columns; CSV needs them
	Options bool           // options records are printed too
	Width   int            // of the terminal, or 0
	Zone    *time.Location // of the table; nil for UTC
}

// Dump prints records one by one. One goroutine owns it.
type Dump struct {
	cfg   DumpConfig
	out   *bufio.Writer
	line  []byte
	csv   *text.CSV
	dater view.Dater
	// table is nil until it has a row, since an empty one has no titles either.
	table *Table
}

// NewDump returns a Dump that writes to w.
func NewDump(w io.Writer, cfg DumpConfig) *Dump {
	cfg.Zone = cmp.Or(cfg.Zone, time.UTC)
	if cfg.Format == "table" && cfg.Zone != time.UTC {
		cfg.JSON.Zone = cfg.Zone
	}
	d := &Dump{cfg: cfg, out: bufio.NewWriterSize(w, 256<<10)}
	if cfg.Format == "csv" {
		d.csv = text.NewCSV(d.out, cfg.JSON.Fields, cfg.JSON.Names)
	}
	return d
}

// Write prints a record. It fails once the output has.
func (d *Dump) Write(r *ipfix.Record, viewOf view.Lazy) error {
	r = d.dater.Date(r, viewOf)
	switch {
	case r.Template.IsOptions() && !d.cfg.Options:
	case d.csv != nil:
		d.csv.Write(r)
	case d.cfg.Format == "json":
		d.line = append(d.cfg.JSON.AppendRecord(d.line[:0], r), '\n')
		_, _ = d.out.Write(d.line)
	default:
		if d.table == nil {
			d.table = d.newTable()
		}
		d.table.Add(d.row(r, viewOf)...)
	}
	_, err := d.out.Write(nil) // any error has stuck
	return err
}

// Flush prints what is held back.
func (d *Dump) Flush() error {
	if d.csv != nil {
		_ = d.csv.Flush() // its errors are those of d.out
	}
	if d.table != nil {
		d.table.Flush()
	}
	return d.out.Flush()
}

func (d *Dump) newTable() *Table {
	table := &Table{Out: d.out, Columns: flowColumns(d.cfg.Zone), Width: d.cfg.Width}
	if d.cfg.JSON.Fields != nil {
		table.Columns = nil
		for _, key := range d.cfg.JSON.Fields {
			table.Columns = append(table.Columns, Column{Title: key})
		}
	}
	return table
}

// row gives a flow the usual columns, and any other record a line of its own.
func (d *Dump) row(r *ipfix.Record, viewOf view.Lazy) []string {
	switch json := &d.cfg.JSON; {
	case json.Fields != nil:
		return json.Row(r, json.Fields, false)
	case manifest.From(r) != nil:
		return []string{"# " + escape.Printable(strings.TrimSpace(string(r.Values[1])))}
	case r.Template.IsOptions() || viewOf().Version == 0:
		keys, cells, _ := json.Cells(r)
		for i := range keys {
			keys[i] += "=" + cells[i]
		}
		return []string{"# " + strings.Join(keys, " ")}
	}
	return flowRow(viewOf(), d.cfg.Zone)
}
