package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/source"
)

// maxDamageLines is how much damage is logged one by one.
const maxDamageLines = 100

// readOptions are the flags of the commands that read flow files.
type readOptions struct {
	source.Source
	ca, elements     []string
	filter, from, to string

	files   []string
	damages int
}

func (o *readOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	f.StringVar(&o.filter, "filter", "", "take only the flows that match `EXPR`, in tcpdump's words")
	f.StringVar(&o.from, "from", "", "take only the flows that end at or after `TIME` (UTC unless it has an offset)")
	f.StringVar(&o.to, "to", "", "take only the flows that start before `TIME`")
	f.StringArrayVar(&o.ca, "ca", nil, "refuse files that the certificates in `FILE` don't verify (repeatable)")
	f.StringArrayVar(&o.elements, "elements", nil, "learn vendor elements from an IESpec `FILE` (repeatable)")
	f.BoolVar(&o.IPDRWide, "ipdr-wide", false, "read IPDR's unsignedByte and unsignedShort as 4 octets, as the IPDR.org library writes them")
}

func parseBound(flag, value string, to *time.Time) (err error) {
	if value == "" {
		return nil
	}
	if *to, err = text.ParseTime(value); err != nil {
		return usageError(fmt.Sprintf("--%s: %v", flag, err))
	}
	return nil
}

// prepare checks the flags, and finds the files.
func (o *readOptions) prepare(paths []string) (err error) {
	o.Filter, err = compileFilter(o.filter)
	if err := cmp.Or(err, parseBound("from", o.from, &o.From), parseBound("to", o.to, &o.To)); err != nil {
		return err
	}
	if o.to != "" && o.To.Before(o.From) {
		return usageError("--to lies before --from")
	}
	if o.Anchors, err = loadAnchors(o.ca); err != nil {
		return err
	}
	for _, path := range o.elements {
		f, err := os.Open(path)
		if err == nil {
			err = errors.Join(text.ReadElements(f, &o.Elements), f.Close())
		}
		if err != nil {
			return fmt.Errorf("read %s: %w", path, osfile.Cause(err))
		}
	}
	o.files, err = filereader.Expand(paths)
	return err
}

// checkFields names a key that no record can have, unless a file defines it.
func (o *readOptions) checkFields(keys []string) {
	for _, key := range keys {
		if _, ok := o.Elements.FromKey(key); !ok {
			slog.Warn(fmt.Sprintf("--fields: %s is no known element%s", key, suggest.Hint(key, o.Elements.Names())))
		}
	}
}

type recordFunc = func(*ipfix.Record, view.Lazy) error

// each reads every file that can be read. It stops only if onRecord fails.
func (o *readOptions) each(onRecord recordFunc) (failures error) {
	o.OnRecord = onRecord
	o.OnDamage = func(path string, err error) {
		if o.damages++; o.damages <= maxDamageLines {
			slog.Warn("damaged input", "file", path, "error", err)
		}
	}
	for _, path := range o.files {
		err := o.Read(path)
		if failures = errors.Join(failures, err); errors.Is(err, source.ErrStopped) {
			break
		}
	}
	return failures
}

// outcome returns the first error, or else tells of any damage.
func (o *readOptions) outcome(errs ...error) error {
	if o.damages > maxDamageLines {
		slog.Warn("more damage was not logged", "count", o.damages-maxDamageLines)
	}
	if err := cmp.Or(errs...); err != nil || o.damages == 0 {
		return err
	}
	return errDamaged
}

// maxColumns is the most columns that CSV gets without --fields.
const maxColumns = 2000

// columns reads the input once to learn its keys. It first copies each pipe to
// a temporary file, and the result's function deletes those.
func (o *readOptions) columns(withOptions bool) (keys []string, cleanUp func(), err error) {
	var copies []*os.File
	cleanUp = func() {
		for _, f := range copies {
			_ = f.Close() // it has no name any more
		}
	}
	for i, path := range o.files {
		if filewriter.IsStream(path) && o.Anchors == nil {
			f, err := copyToTemp(path)
			if err != nil {
				return nil, cleanUp, fmt.Errorf("read %s: %w", path, err)
			}
			copies, o.files[i] = append(copies, f), fmt.Sprint("/proc/self/fd/", f.Fd())
		}
	}
	var settled *ipfix.Template // it has no lists, whose keys depend on their values
	o.OnDamage = func(string, error) {}
	o.OnRecord = func(r *ipfix.Record, _ view.Lazy) error {
		if r.Template.IsOptions() && !withOptions || r.Template == settled && r.IsPlain() {
			return nil
		}
		for _, key := range r.Session.Model.Keys(r.Tree()) {
			if !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
		if r.IsPlain() {
			settled = r.Template
		}
		if len(keys) > maxColumns {
			return fmt.Errorf("the input has more than %d different fields: choose some with --fields", maxColumns)
		}
		return nil
	}
	for _, path := range o.files {
		if err := o.Read(path); errors.Is(err, source.ErrStopped) { // the second reading reports the others
			return nil, cleanUp, err
		}
	}
	o.BytesRead.Store(0)
	return keys, cleanUp, nil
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

// until makes onRecord fail once ctx has ended.
func until(ctx context.Context, onRecord recordFunc) recordFunc {
	return func(r *ipfix.Record, viewOf view.Lazy) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return onRecord(r, viewOf)
	}
}

// eachWithProgress is for commands that print nothing while they read.
func (o *readOptions) eachWithProgress(onRecord recordFunc) error {
	defer showProgress(o.files, o.BytesRead.Load)()
	return o.each(onRecord)
}
