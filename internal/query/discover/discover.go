// Package discover learns which columns some records have, for the outputs that must declare their columns before
// the first row: CSV and Parquet.
package discover

import (
	"fmt"
	"maps"
	"slices"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/parallel"
)

// maxColumns is the most columns that are discovered. An input with more needs --fields.
const maxColumns = 2000

// Column is a key that at least one record has, with the element that it had first.
type Column struct {
	Key string
	ipfix.Element
	Member ipfix.Element // of a basicList
	Mixed  bool          // the records give the key, or its members, several types
}

// Keys returns the key of each column.
func Keys(columns []Column) (keys []string) {
	for _, c := range columns {
		keys = append(keys, c.Key)
	}
	return keys
}

// Parts is what the workers of a Finder need of a view: the times, which a view.Dater may add as columns.
const Parts = view.Times

// Finder gathers the columns of the records that its workers take. The zero value is ready.
// Its results may be read once the workers have ended.
type Finder struct {
	// WithOptions includes the columns of options records.
	WithOptions bool

	columns   []Column
	indexOf   map[string]int  // in columns, by key
	described map[string]bool // the names in type records, up to ipfix.MaxElements
}

// Columns returns the columns in the order in which they first appear.
func (f *Finder) Columns() []Column { return f.columns }

// Described returns the sorted names of the elements that type records describe, whether or not a record has them.
func (f *Finder) Described() []string { return slices.Sorted(maps.Keys(f.described)) }

// NewWorker returns a worker for one more goroutine. Its Commit fails once there are more than 2000 columns.
func (f *Finder) NewWorker() parallel.Worker { return &worker{finder: f} }

// add takes in what a worker has found.
func (f *Finder) add(columns []Column, described []string) error {
	if f.indexOf == nil {
		f.indexOf, f.described = map[string]int{}, map[string]bool{}
	}
	for _, c := range columns {
		i, known := f.indexOf[c.Key]
		if !known {
			f.indexOf[c.Key] = len(f.columns)
			f.columns = append(f.columns, c)
		} else if first := &f.columns[i]; first.Type != c.Type || first.Member.Type != c.Member.Type {
			first.Mixed = true
		}
	}
	room := max(ipfix.MaxElements-len(f.described), 0)
	for _, name := range described[:min(len(described), room)] {
		f.described[name] = true
	}
	if len(f.columns) > maxColumns {
		return fmt.Errorf("the input has more than %d different fields: choose some with --fields", maxColumns)
	}
	return nil
}

type worker struct {
	finder  *Finder
	dater   view.Dater
	schemas ipfix.Schemas
	recent  [2]*ipfix.Schema // the latest schemas, whose columns are all in seen
	seen    map[Column]bool  // spares the Finder repetitions; it is forgotten when it grows large

	// Found since the last commit:
	columns   []Column
	described []string
}

func (w *worker) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() {
		if e, ok := r.Described(); ok {
			w.described = append(w.described, e.Name)
		}
		if !w.finder.WithOptions {
			return
		}
	}
	schema := w.schemas.Of(w.dater.Date(r, viewOf))
	if schema == w.recent[0] || schema == w.recent[1] {
		return
	}
	w.recent = [2]*ipfix.Schema{schema, w.recent[0]}
	if w.seen == nil || len(w.seen) > 2*maxColumns {
		w.seen = map[Column]bool{}
	}
	for i, key := range schema.Keys {
		c := Column{Key: key, Element: schema.Nodes[i].Element, Member: schema.Nodes[i].Member}
		if !w.seen[c] {
			w.seen[c] = true
			w.columns = append(w.columns, c)
		}
	}
}

func (w *worker) Commit() error {
	err := w.finder.add(w.columns, w.described)
	w.columns, w.described = w.columns[:0], w.described[:0]
	return err
}
