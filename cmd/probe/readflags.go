package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/identity"
)

// readOptions are the flags of the commands that read flow files.
type readOptions struct {
	source.Source
	ca, elements []string // paths
	filters      []string
	from, to     string // as typed
	zoneName     string

	// prepare sets these.
	zone   *time.Location
	inputs []string // every file that is named or found; no output may overwrite one of them
	files  fileset.Set
}

func (o *readOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	f.StringArrayVar(&o.filters, "filter", nil,
		"select the flows that match `EXPR`, in tcpdump-style syntax or as FIELD OP VALUE (repeatable: all must match)")
	f.StringVar(&o.from, "from", "",
		"select the flows that end at or after `TIME`, such as 2026-01-31T12:00, 14:00, today or '1h ago'")
	f.StringVar(&o.to, "to", "", "select the flows that start before `TIME`")
	f.StringVar(&o.zoneName, "tz", "UTC", "print and parse times in local time, or in a `[ZONE]` such as Europe/Berlin")
	f.Lookup("tz").NoOptDefVal = "local"
	f.StringArrayVar(&o.ca, "ca", nil, "refuse files that the certificates in `FILE` don't verify (repeatable)")
	f.StringArrayVar(&o.elements, "elements", nil, "load vendor elements from an IESpec `FILE` (repeatable)")
	o.registerSampling(f)
	f.BoolVar(&o.IPDRWide, "ipdr-wide", false,
		"read IPDR's unsignedByte and unsignedShort as 4 octets, as the IPDR.org library writes them")
}

// prepare validates the flags and arguments, and finds the files to read.
func (o *readOptions) prepare(args []string) error {
	paths, err := o.parse(args)
	if err != nil {
		return err
	}
	return o.chooseFiles(paths)
}

// parse is the first half of prepare. It loads the certificates and elements, compiles the filter, and parses the
// times. It returns the arguments that are paths.
func (o *readOptions) parse(args []string) (paths []string, err error) {
	paths, words := splitArguments(args, 1)
	if err := cmp.Or(needPaths(nil, paths), checkFilterStart(words)); err != nil {
		return nil, err
	}
	if o.files.Anchors, err = identity.LoadAnchors(o.ca); err != nil {
		return nil, err
	}
	for _, path := range o.elements {
		f, err := os.Open(path)
		if err == nil {
			err = errors.Join(text.ReadElements(f, &o.Elements), f.Close())
		}
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", path, osfile.Cause(err))
		}
	}
	o.files.Source = &o.Source
	if err := o.compileFilters(words, paths); err != nil {
		return nil, err
	}
	return paths, o.parseTimes(paths)
}

// chooseFiles is the second half of prepare. It finds the files to read, and fails if standard output is one of
// them.
func (o *readOptions) chooseFiles(paths []string) error {
	o.files.OnVerify = func(files []string, bytesRead func() int64) (stop func()) {
		return showProgress(func() []string { return files }, bytesRead)
	}
	if err := o.files.Choose(paths); err != nil {
		return err
	}
	o.inputs = slices.Concat(o.files.Listed(), o.ca, o.elements, listPaths(o.Filter))
	return osfile.ProtectInputs(o.inputs, "-")
}

// outcome returns a command's result: the first of errs that is not nil, or else errDamaged if any input was
// damaged. It first warns of any flows that the filter may have missed.
func (o *readOptions) outcome(errs ...error) error {
	o.warnOfIdleSampling()
	for _, warning := range o.Remarks.Warnings() {
		slog.Warn(warning)
	}
	damaged := o.files.Damaged()
	if err := cmp.Or(errs...); err != nil || !damaged {
		return err
	}
	return errDamaged
}

// readWithProgress reads the files with a progress bar. It is for commands that print nothing while they read.
func (o *readOptions) readWithProgress(onRecord source.RecordFunc) error {
	defer o.showProgress()()
	return o.files.Read(onRecord)
}

func (o *readOptions) showProgress() (stop func()) {
	return showProgress(func() []string { return o.files.Files }, o.BytesRead.Load)
}
