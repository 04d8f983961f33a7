package source

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// maxColumns is the most columns that CSV gets without --fields.
const maxColumns = 2000

// Column is a key that the input has.
type Column struct {
	Key string
	ipfix.Element
	Member ipfix.Element // of a basicList
	Mixed  bool          // the files give it several types
}

// Keys returns those of some columns.
func Keys(columns []Column) (keys []string) {
	for _, c := range columns {
		keys = append(keys, c.Key)
	}
	return keys
}

// Columns reads the files once to learn their keys. It first copies each pipe to
// a temporary file, which lasts until Close.
func (b *Batch) Columns(withOptions bool) ([]Column, error) {
	if err := b.copyPipes(b.Files); err != nil {
		return nil, err
	}
	found := &columns{at: map[string]int{}, described: map[string]bool{}}
	err := b.inParallel(view.Times, func() Worker { return &columnFinder{columns: found, withOptions: withOptions} }, func(each RecordFunc) error {
		b.OnRecord, b.OnDamage = each, func(string, error) {}
		for _, path := range b.Files {
			if err := b.readFile(path); errors.Is(err, ErrStopped) { // the second reading reports the others
				return err
			}
		}
		return nil
	})
	b.rewind()
	b.Described = slices.Sorted(maps.Keys(found.described))
	return found.all, err
}

// rewind forgets a first reading.
func (s *Source) rewind() {
	s.BytesRead.Store(0)
	s.merger = merger{}
}

type columns struct {
	all       []Column
	at        map[string]int
	described map[string]bool
}

type columnFinder struct {
	*columns
	withOptions bool
	dater       view.Dater
	shapes      ipfix.Schemas
	seen        [2]*ipfix.Schema // the latest
	known       map[Column]bool
	fresh       []Column
	names       []string
}

func (f *columnFinder) Take(r *ipfix.Record, viewOf view.Lazy) {
	if r.Template.IsOptions() {
		if e, ok := r.Described(); ok {
			f.names = append(f.names, e.Name)
		}
		if !f.withOptions {
			return
		}
	}
	shape := f.shapes.Of(f.dater.Date(r, viewOf))
	if shape == f.seen[0] || shape == f.seen[1] {
		return
	}
	f.seen = [2]*ipfix.Schema{shape, f.seen[0]}
	if f.known == nil || len(f.known) > 2*maxColumns {
		f.known = map[Column]bool{}
	}
	for i, key := range shape.Keys {
		if c := (Column{Key: key, Element: shape.Nodes[i].Element, Member: shape.Nodes[i].Member}); !f.known[c] {
			f.known[c], f.fresh = true, append(f.fresh, c)
		}
	}
}

func (f *columnFinder) Commit() error {
	for _, c := range f.fresh {
		if i, ok := f.at[c.Key]; !ok {
			f.at[c.Key], f.all = len(f.all), append(f.all, c)
		} else if old := &f.all[i]; old.Type != c.Type || old.Member.Type != c.Member.Type {
			old.Mixed = true
		}
	}
	for _, name := range f.names[:min(len(f.names), max(ipfix.MaxElements-len(f.described), 0))] {
		f.described[name] = true
	}
	f.fresh, f.names = f.fresh[:0], f.names[:0]
	if len(f.all) > maxColumns {
		return fmt.Errorf("the input has more than %d different fields: choose some with --fields", maxColumns)
	}
	return nil
}

func (b *Batch) copyPipes(paths []string) error {
	for i, path := range paths {
		if !osfile.IsStream(path) || b.listing.Found(path) {
			continue
		}
		f, err := copyToTemp(path)
		if err != nil {
			return fmt.Errorf("read %s: %w", path, err)
		}
		b.copies, paths[i] = append(b.copies, f), fmt.Sprint("/proc/self/fd/", f.Fd())
	}
	return nil
}

func copyToTemp(path string) (*os.File, error) {
	in, err := filereader.Open(path)
	if err != nil {
		return nil, err
	}
	f, err := os.CreateTemp("", "probe-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(f.Name()); err == nil {
		_, err = io.Copy(f, in)
	}
	return f, err
}
