package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/identity"
)

// readOptions are the flags of the commands that read flow files.
type readOptions struct {
	source.Source
	ca, elements     []string
	filter, from, to string

	batch source.Batch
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
	if o.batch.Anchors, err = identity.LoadAnchors(o.ca); err != nil {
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
	o.batch.Source = &o.Source
	return o.batch.Choose(paths)
}

// checkFields names a key that no record can have, unless a file defines it.
func (o *readOptions) checkFields(keys []string) {
	for _, key := range keys {
		if _, ok := o.Elements.FromKey(key); !ok {
			slog.Warn(fmt.Sprintf("--fields: %s is no known element%s", key, suggest.Hint(key, o.Elements.Names())))
		}
	}
}

// outcome returns the first error, or else tells of any damage.
func (o *readOptions) outcome(errs ...error) error {
	damaged := o.batch.Damaged()
	if err := cmp.Or(errs...); err != nil || !damaged {
		return err
	}
	return errDamaged
}

// readWithProgress is for commands that print nothing while they read.
func (o *readOptions) readWithProgress(onRecord source.RecordFunc) error {
	defer showProgress(func() []string { return o.batch.Files }, o.BytesRead.Load)()
	return o.batch.Read(onRecord)
}
