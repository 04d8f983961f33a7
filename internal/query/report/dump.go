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
	"flowprobe/internal/query/parallel"
)

// DumpConfig says how records are printed.
type DumpConfig struct {
	Format  string         // table, json or csv
	Fields  []string       // the fields to print; nil for all, which CSV does not allow
	Names   bool           // print code points, such as protocols, by name
	Options bool           // print options records too
	Scale   bool           // multiply the counters by the sampling rate; must agree with source.Source.Scale
	Sort    string         // the field to sort by; empty keeps the order of the input
	Reverse bool           // reverse the order of Sort
	Rows    int            // the most records to print; 0 for all
	Width   int            // of the terminal; 0 for no limit
	Zone    *time.Location // of the times in a table; nil for UTC
	// IsLive says that the records are yet to come, so CSV without Fields waits for them with its titles.
	IsLive bool
	// SortMemory is how many bytes are sorted in memory before temporary files are used; 0 for the default.
	SortMemory int
}

// ErrEnough is returned to stop the reading once a Dump has printed DumpConfig.Rows records. It is not a failure.
var ErrEnough = errors.New("enough records")

// Dump prints records as a table, JSON Lines or CSV. Feed it either from one goroutine with Write, or from several
// with a NewWorker each. Then call Flush.
//
// Workers format their records in parallel. They change the Dump only in Commit, which the source serializes.
type Dump struct {
	DumpConfig
	out          *bufio.Writer
	fields, sort *field.List     // each worker forks these; sort is nil without DumpConfig.Sort
	sorter       *sorter         // nil without DumpConfig.Sort
	table        *Table          // nil until the first row, so that an empty table prints no titles
	printed      int             // records
	soleWorker   parallel.Worker // the worker behind Write
	// warnOfReplies is set while the user has asked for a biflow's forward counts alone and has not been warned.
	warnOfReplies atomic.Bool
	// warnOfEstimates is set while the user has asked for the times of the view and has not been warned.
	warnOfEstimates atomic.Bool
}

// styleOf returns how values are written in a format. Only a table shows times in a zone.
func styleOf(format string, names bool, zone *time.Location) field.Style {
	style := field.Style{JSON: text.JSON{Names: names}, AsJSON: format == "json"}
	if format == "table" && zone != time.UTC {
		style.Zone = zone
	}
	return style
}

// NewDump returns a Dump that writes to w. It fails if a field's name is malformed.
func NewDump(w io.Writer, cfg DumpConfig) (d *Dump, err error) {
	cfg.Zone = cmp.Or(cfg.Zone, time.UTC)
	d = &Dump{DumpConfig: cfg, out: bufio.NewWriterSize(w, 256<<10)}
	if d.fields, err = field.NewList(cfg.Fields, styleOf(cfg.Format, cfg.Names, cfg.Zone)); err != nil {
		return nil, err
	}
	if cfg.Format == "csv" && (!cfg.IsLive || cfg.Fields != nil) {
		_, _ = d.out.Write(field.AppendTitles(nil, cfg.Fields))
	}
	asked := append([]string{cfg.Sort}, cfg.Fields...)
	asksForward := slices.Contains(asked, "packets") || slices.Contains(asked, "octets")
	asksReverse := slices.Contains(asked, "rpackets") || slices.Contains(asked, "roctets")
	d.warnOfReplies.Store(asksForward && !asksReverse)
	d.warnOfEstimates.Store(slices.Contains(asked, "start") || slices.Contains(asked, "end"))
	if cfg.Sort != "" {
		isAmount := cfg.Sort == "duration" || amountPattern.MatchString(cfg.Sort)
		d.sorter = &sorter{
			limit:      cfg.Rows,
			descending: isAmount != cfg.Reverse,
			memory:     cmp.Or(cfg.SortMemory, defaultSortMemory),
		}
		d.sort, err = field.NewList([]string{cfg.Sort}, field.Style{})
	}
	return d, err
}

// amountPattern matches the names of the fields that sort in descending order by default.
var amountPattern = regexp.MustCompile(`(?i)(count|octets|packets|^flowDuration.*)$`)

// Write prints a record, for a caller with one goroutine. It returns ErrEnough at the last wanted row, or the
// output's error.
func (d *Dump) Write(r *ipfix.Record, viewOf view.Lazy) error {
	if d.soleWorker == nil {
		d.soleWorker = d.NewWorker()
	}
	d.soleWorker.Take(r, viewOf)
	return d.soleWorker.Commit()
}

// dumpWorker formats records into lines, which it holds until Commit. A line for a table is a series of cells, each
// ended by a zero byte.
type dumpWorker struct {
	*Dump
	fields, sort *field.List
	dater        view.Dater
	scaler       view.Scaler
	text         []byte // for each line since the last Commit, its sort key, if any, and then its text
	lines        []lineEnds
	value        field.Value // scratch space for the value to sort by
	cutoff       []byte      // sorter.cutoff as of the last Commit
}

// lineEnds locates a line in dumpWorker.text. Its sort key starts where the line before it ends.
type lineEnds struct{ keyEnd, end int }

// NewWorker returns a worker through which one goroutine feeds the Dump.
func (d *Dump) NewWorker() parallel.Worker {
	w := &dumpWorker{Dump: d, fields: d.fields.Fork()}
	if d.sort != nil {
		w.sort = d.sort.Fork()
	}
	return w
}

// Take formats a record, unless its sort key shows that it cannot be among the wanted rows.
func (w *dumpWorker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() && !w.Options {
		return
	}
	isFlow := !r.Template.IsOptions()
	if w.warnOfReplies.Load() && isFlow && viewOf().ReverseOctets > 0 && w.warnOfReplies.Swap(false) {
		slog.Warn("there are biflows: packets and octets are what src sent, and rpackets and roctets are the replies")
	}
	if w.warnOfEstimates.Load() && isFlow && viewOf().HasAll(view.HasFalseTime) && w.warnOfEstimates.Swap(false) {
		slog.Warn("some flows have times that cannot be true, so their start and end are estimates; " +
			"--format json without --fields shows the records' own times")
	}
	r = w.dater.Date(r, viewOf)
	if w.Scale && !r.Template.IsOptions() {
		r = w.scaler.Scale(r, viewOf().Sampling)
	}
	if start := len(w.text); w.sort != nil {
		w.sort.Load(r, viewOf)
		w.value = w.sort.AppendValue(w.value[:0], 0)
		w.text = w.sorter.appendKey(w.text, w.value)
		if w.cutoff != nil && bytes.Compare(w.text[start:], w.cutoff) >= 0 {
			w.text = w.text[:start]
			return
		}
	}
	keyEnd := len(w.text)
	w.text = w.appendLine(w.text, r, viewOf)
	w.lines = append(w.lines, lineEnds{keyEnd, len(w.text)})
}

// appendLine appends a record in the output's format. In a table without chosen fields, a flow fills the standard
// columns, and any other record becomes a single cell that starts with #.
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
		b = append(b, "# "...)
		return append(escape.Append(b, bytes.TrimSpace(r.Values[1]), false), 0)
	case r.Template.IsOptions() || viewOf().Version == 0:
		return append(w.fields.Style.AppendPairs(append(b, '#'), r), 0)
	}
	for _, cell := range flowRow(r, viewOf(), w.Zone, w.Width) {
		b = append(append(b, cell...), 0)
	}
	return b
}

// Commit hands the lines since the last call to the sorter, or prints them.
func (w *dumpWorker) Commit() (err error) {
	text, lines := w.text, w.lines
	w.text, w.lines = w.text[:0], w.lines[:0]
	if w.sorter == nil && w.Rows == 0 && w.Format != "table" { // no line needs handling by itself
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
		w.cutoff = w.sorter.cutoff
	}
	return err
}

// print outputs one line. It returns ErrEnough if that was the last wanted row.
func (d *Dump) print(line []byte) error {
	if d.Format == "table" {
		if d.table == nil {
			d.table = d.newTable()
		}
		d.table.Add(strings.Split(string(line[:len(line)-1]), "\x00")...)
		line = nil
	}
	_, err := d.out.Write(line) // also reports the table's write errors, which bufio retains
	d.printed++
	if err == nil && d.printed == d.Rows {
		return ErrEnough
	}
	return err
}

// Pause prints all records so far, unless they are to be sorted. Call it between commits, before a wait for input.
func (d *Dump) Pause() error {
	if t := d.table; t != nil && len(t.rows) > 0 {
		const roomyTerminal = 120 // a narrower one has no room to spare
		if t.widths == nil && d.Fields == nil && (d.Width == 0 || d.Width >= roomyTerminal) {
			t.widths = slices.Clone(usualFlowWidths)
		}
		t.Flush()
	}
	return d.out.Flush()
}

// Flush prints the sorted records and any rows that the table still holds. Call it once, after the last record.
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
