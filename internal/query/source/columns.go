package source

import (
	"errors"
	"fmt"
	"io"
	"os"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// maxColumns is the most columns that CSV gets without --fields.
const maxColumns = 2000

// Columns reads the files once to learn their keys. It first copies each pipe to
// a temporary file, which lasts until Close.
func (b *Batch) Columns(withOptions bool) (keys []string, err error) {
	if err := b.copyPipes(b.Files); err != nil {
		return nil, err
	}
	var known *ipfix.Template // it has no lists, whose keys depend on their values
	var dater view.Dater
	seen := map[string]bool{}
	b.OnDamage = func(string, error) {}
	b.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		r = dater.Date(r, viewOf)
		if r.Template.IsOptions() && !withOptions || r.Template == known && r.IsPlain() {
			return nil
		}
		for _, key := range r.Session.Model.Keys(r.Tree()) {
			if !seen[key] {
				keys, seen[key] = append(keys, key), true
			}
		}
		if r.IsPlain() {
			known = r.Template
		}
		if len(keys) > maxColumns {
			return fmt.Errorf("the input has more than %d different fields: choose some with --fields", maxColumns)
		}
		return nil
	}
	for _, path := range b.Files {
		if err := b.readFile(path); errors.Is(err, ErrStopped) { // the second reading reports the others
			return nil, err
		}
	}
	b.BytesRead.Store(0)
	b.merger = merger{}
	return keys, nil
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
