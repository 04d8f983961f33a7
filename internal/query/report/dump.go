package report

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/source"
)

// DumpConfig says how records are printed.
type DumpConfig struct {
	Format  string   // table, json or csv
	Fields  []string // nil for all; CSV needs them
	Names   bool     // for code points
	Options bool     // options records are printed too
	Scale   bool     // as the views are
	Sort    string   // a field, or empty
	Reverse bool
	Rows    int            // 0 for all
	Width   int            // of the terminal, or 0
	Zone    *time.Location // of the table; nil for UTC
	// SortMemory is how many bytes are sorted before files are used; 0 for the usual.
	SortMemory int
}

// ErrEnough ends the reading once a Dump has its rows.
var ErrEnough = errors.New("enough records")

// Dump prints records.
type Dump struct {
	DumpConfig
	out          *bufio.Writer
	fields, sort *field.List
	sorter       *sorter // nil if the order is kept
	table        *Table  // nil until it has a row, since an empty one has no titles either
	printed      int
	first        source.Worker
	hidesReplies atomic.Bool // and has not yet said so
}

func styleOf(format string, names bool, zone *time.Location) field.Style {
	style := field.Style{JSON: text.JSON{Names: names}, AsJSON: format == "json"}
	if format == "table" && zone != time.UTC {
		style.Zone = zone
	}
	return style
}

// NewDump returns a Dump that writes to w. It fails for a field that is malformed.
func NewDump(w io.Writer, cfg DumpConfig) (d *Dump, err error) {
	cfg.Zone = cmp.Or(cfg.Zone, time.UTC)
	d = &Dump{DumpConfig: cfg, out: bufio.NewWriterSize(w, 256<<10)}
	if d.fields, err = field.NewList(cfg.Fields, styleOf(cfg.Format, cfg.Names, cfg.Zone)); err != nil {
		return nil, err
	}
	if cfg.Format == "csv" {
		_, _ = d.out.Write(field.AppendTitles(nil, cfg.Fields))
	}
	asked := append([]string{cfg.Sort}, cfg.Fields...)
	d.hidesReplies.Store((slices.Contains(asked, "packets") || slices.Contains(asked, "octets")) && !slices.Contains(asked, "rpackets") && !slices.Contains(asked, "roctets"))
	if cfg.Sort != "" {
		isAmount := cfg.Sort == "duration" || amount.MatchString(cfg.Sort)
		d.sorter = &sorter{keep: cfg.Rows, descending: isAmount != cfg.Reverse, room: cmp.Or(cfg.SortMemory, sortMemory)}
		d.sort, err = field.NewList([]string{cfg.Sort}, field.Style{})
	}
	return d, err
}

// amount matches the fields whose greatest values come first.
var amount = regexp.MustCompile(`(?i)(count|octets|packets|^flowDuration.*)$`)

// Write prints a record, for a caller with one goroutine. It fails once the output has.
func (d *Dump) Write(r *ipfix.Record, viewOf view.Lazy) error {
	if d.first == nil {
		d.first = d.NewWorker()
	}
	d.first.Take(r, viewOf)
	return d.first.Commit()
}

// dumpWorker makes lines. Those of a table are cells that each end in a zero.
type dumpWorker struct {
	*Dump
	fields, sort *field.List
	dater        view.Dater
	scaler       view.Scaler
	text         []byte
	lines        []line
	value        field.Value
	bound        []byte // the sorter's, as of the last commit
}

// line is a sorting key and a text, which lie one after the other from the end of the line before.
type line struct{ keyEnd, end int }

// NewWorker returns one more goroutine's way in.
func (d *Dump) NewWorker() source.Worker {
	w := &dumpWorker{Dump: d, fields: d.fields.Fork()}
	if d.sort != nil {
		w.sort = d.sort.Fork()
	}
	return w
}

func (w *dumpWorker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() && !w.Options {
		return
	}
	if w.hidesReplies.Load() && !r.Template.IsOptions() && viewOf().ReverseOctets > 0 && w.hidesReplies.Swap(false) {
		slog.Warn("there are biflows: packets and octets are what src sent, and rpackets and roctets are the replies")
	}
	r = w.dater.Date(r, viewOf)
	if w.Scale && !r.Template.IsOptions() {
		r = w.scaler.Scale(r, viewOf().Sampling)
	}
	if start := len(w.text); w.sort != nil {
		w.sort.Load(r, viewOf)
		w.value = w.sort.AppendValue(w.value[:0], 0)
		w.text = w.sorter.appendKey(w.text, w.value)
		if w.bound != nil && bytes.Compare(w.text[start:], w.bound) >= 0 {
			w.text = w.text[:start]
			return
		}
	}
	keyEnd := len(w.text)
	w.text = w.appendLine(w.text, r, viewOf)
	w.lines = append(w.lines, line{keyEnd, len(w.text)})
}

// appendLine gives a flow the usual columns of a table, and any other record a line of its own.
func (w *dumpWorker) appendLine(b []byte, r *ipfix.Record, viewOf view.Lazy) []byte {
	if w.Fields != nil {
		w.fields.Load(r, viewOf)
	}
	r.Fill()
	switch {
	case w.Format == "csv":
		return w.fields.AppendRow(b)
	case w.Format == "json" && w.Fields != nil:
		return append(w.fields.AppendObject(b), '\n')
	case w.Format == "json":
		return append(w.fields.Style.AppendRecord(b, r), '\n')
	case w.Fields != nil:
		return w.fields.AppendCells(b)
	case manifest.From(r) != nil:
		return append(escape.Append(append(b, "# "...), bytes.TrimSpace(r.Values[1]), false), 0)
	case r.Template.IsOptions() || viewOf().Version == 0:
		return append(w.fields.Style.AppendPairs(append(b, '#'), r), 0)
	}
	for _, cell := range flowRow(viewOf(), w.Zone) {
		b = append(append(b, cell...), 0)
	}
	return b
}

func (w *dumpWorker) Commit() (err error) {
	text, lines := w.text, w.lines
	w.text, w.lines = w.text[:0], w.lines[:0]
	if w.sorter == nil && w.Rows == 0 && w.Format != "table" {
		_, err = w.out.Write(text)
		return err
	}
	for i, start := 0, 0; i < len(lines) && err == nil; i++ {
		if l := lines[i]; w.sorter != nil {
			err = w.sorter.add(text[start:l.keyEnd], text[l.keyEnd:l.end])
		} else {
			err = w.print(text[start:l.end])
		}
		start = lines[i].end
	}
	if w.sorter != nil {
		w.bound = w.sorter.bound
	}
	return err
}

func (d *Dump) print(line []byte) error {
	if d.Format == "table" {
		if d.table == nil {
			d.table = d.newTable()
		}
		d.table.Add(strings.Split(string(line[:len(line)-1]), "\x00")...)
		line = nil
	}
	_, err := d.out.Write(line) // any error has stuck
	d.printed++
	if err == nil && d.printed == d.Rows {
		return ErrEnough
	}
	return err
}

// Flush prints what is held back.
func (d *Dump) Flush() (err error) {
	if d.sorter != nil {
		if err = d.sorter.finish(d.print); errors.Is(err, ErrEnough) {
			err = nil
		}
	}
	if d.table != nil {
		d.table.Flush()
	}
	return cmp.Or(err, d.out.Flush())
}

func (d *Dump) newTable() *Table {
	table := &Table{Out: d.out, Columns: flowColumns(d.Zone), Width: d.Width}
	if d.Fields != nil {
		table.Columns = nil
		for _, key := range d.Fields {
			table.Columns = append(table.Columns, Column{Title: key})
		}
	}
	return table
}
