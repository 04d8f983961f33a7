package report

// This file lets CSV start before all of its columns are known.

import (
	"log/slog"
	"slices"
	"strings"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/field"
)

// WriteWithNewColumns returns a replacement for Write, for CSV whose Fields are only the keys of the first records.
// When a record has other keys, it adds them as the last columns and prints the titles again.
func (d *Dump) WriteWithNewColumns() func(*ipfix.Record, view.Lazy) error {
	finder := &discover.Finder{WithOptions: d.Options}
	worker := finder.NewWorker()
	known := 0 // of the finder's columns
	return func(r *ipfix.Record, viewOf view.Lazy) error {
		worker.Take(r, viewOf)
		if err := worker.Commit(); err != nil {
			return err
		}
		if columns := finder.Columns(); len(columns) > known {
			if err := d.addColumns(discover.Keys(columns[known:])); err != nil {
				return err
			}
			known = len(columns)
		}
		return d.Write(r, viewOf)
	}
}

// addColumns adds those keys that are no columns yet.
func (d *Dump) addColumns(keys []string) (err error) {
	keys = slices.DeleteFunc(keys, func(key string) bool { return slices.Contains(d.Fields, key) })
	if len(keys) == 0 {
		return nil
	}
	if d.Fields != nil {
		slog.Warn("the CSV gets more columns and a new line of titles (--fields keeps the columns fixed)",
			"columns", strings.Join(keys, ","))
	}
	d.Fields = slices.Concat(d.Fields, keys)
	d.soleWorker = nil
	if d.fields, err = field.NewList(d.Fields, styleOf(d.Format, d.Names, d.Zone)); err != nil {
		return err
	}
	_, err = d.out.Write(field.AppendTitles(nil, d.Fields))
	return err
}
