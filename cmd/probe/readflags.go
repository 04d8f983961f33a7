package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/identity"
)

// readOptions are the flags of the commands that read flow files.
type readOptions struct {
	source.Source
	ca, elements     []string // paths
	filter, from, to string   // as typed
	zoneName         string

	// prepare sets these.
	zone   *time.Location
	inputs []string // every file that is named or found; no output may overwrite one of them
	files  fileset.Set
}

func (o *readOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	f.StringVar(&o.filter, "filter", "", "select the flows that match `EXPR`, in tcpdump-style syntax")
	f.StringVar(&o.from, "from", "",
		"select the flows that end at or after `TIME`, such as 2026-01-31T12:00, 14:00, today or '1h ago'")
	f.StringVar(&o.to, "to", "", "select the flows that start before `TIME`")
	f.StringVar(&o.zoneName, "tz", "UTC", "print and parse times in local time, or in a `[ZONE]` such as Europe/Berlin")
	f.Lookup("tz").NoOptDefVal = "local"
	f.StringArrayVar(&o.ca, "ca", nil, "refuse files that the certificates in `FILE` don't verify (repeatable)")
	f.StringArrayVar(&o.elements, "elements", nil, "load vendor elements from an IESpec `FILE` (repeatable)")
	f.BoolVar(&o.IPDRWide, "ipdr-wide", false,
		"read IPDR's unsignedByte and unsignedShort as 4 octets, as the IPDR.org library writes them")
}

// parseTimes parses --tz, --from and --to. For a time without a date it reads some of the files, to find the day.
func (o *readOptions) parseTimes(paths []string) (err error) {
	if o.zone, err = units.ParseZone(o.zoneName); err != nil {
		return usageError("--tz: " + err.Error())
	}
	now := time.Now().In(o.zone)
	day, err := o.impliedDay(paths, now)
	if err != nil {
		return err
	}
	if o.From, err = parseBound("from", o.from, now, day); err != nil {
		return err
	}
	if o.To, err = parseBound("to", o.to, now, cmp.Or(o.From, day).In(o.zone)); err != nil {
		return err
	}
	if units.IsTimeOfDay(o.from) && units.IsTimeOfDay(o.to) && o.To.Before(o.From) { // the range spans midnight
		o.To = o.To.AddDate(0, 0, 1)
	}
	if units.IsTimeOfDay(o.from) || units.IsTimeOfDay(o.to) {
		date := cmp.Or(o.From, o.To).In(o.zone).Format(time.DateOnly)
		slog.Info("a time without a date is taken to be of " + date)
	}
	if o.to != "" && o.To.Before(o.From) {
		return usageError("--to is before --from")
	}
	return nil
}

// impliedDay returns a time in the day to which a --from or --to without a date refers. That is the day on which the
// files end, or the day before if the files reach the time of --from only on the day before.
func (o *readOptions) impliedDay(paths []string, now time.Time) (time.Time, error) {
	if !units.IsTimeOfDay(o.from) && !units.IsTimeOfDay(o.to) {
		return now, nil
	}
	start, end, err := o.files.Span(paths)
	day := cmp.Or(end, now).In(o.zone)
	from, _ := units.ParseTime(o.from, day) // parseBound reports any error
	dayBefore := from.AddDate(0, 0, -1)
	if units.IsTimeOfDay(o.from) && from.After(day) && dayBefore.After(start.Add(-time.Hour)) {
		day = dayBefore
	}
	return day, err
}

// parseBound parses the value of --from or --to. A time without a date lies in day, and a relative time counts from
// now. An empty value gives the zero time, which is no bound.
func parseBound(flag, value string, now, day time.Time) (time.Time, error) {
	if value == "" {
		return time.Time{}, nil
	}
	if units.IsTimeOfDay(value) {
		now = day
	}
	t, err := units.ParseTime(value, now)
	if err != nil {
		return t, usageError(fmt.Sprintf("--%s: %v", flag, err))
	}
	return t, nil
}

// prepare validates the flags and arguments, and finds the files to read.
func (o *readOptions) prepare(args []string) error {
	paths, err := o.parse(args)
	if err != nil {
		return err
	}
	return o.chooseFiles(paths)
}

// parse is the first half of prepare. It compiles the filter, loads the certificates and elements, and parses the
// times. It returns the arguments that are paths.
func (o *readOptions) parse(args []string) (paths []string, err error) {
	paths, words := splitArguments(args, 1)
	o.Filter, err = compileArguments(o.filter, words, filter.CompileForRecords)
	if err := cmp.Or(needPaths(nil, paths), err); err != nil {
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
	o.inputs = slices.Concat(o.files.Listed(), o.ca, o.elements)
	return osfile.ProtectInputs(o.inputs, "-")
}

func (o *readOptions) registerScale(f *pflag.FlagSet) {
	f.BoolVar(&o.Scale, "scale", false, "multiply packets and octets by each record's sampling rate")
}

// fieldsHelp lists the fields in the help of --fields and --by.
const fieldsHelp = "start, end, duration, src, dst, src/24, sport, dport, proto, packets, octets, flags, " +
	"vlan, label, labels, vni, ingress, egress, sampling, exporter, name, or any IPFIX information element"

// fieldSynonyms maps other tools' field names to our short fields. They are suggested, not accepted.
var fieldSynonyms = map[string]string{
	"srcip": "src", "sip": "src", "source": "src", "ip": "src", "host": "src",
	"dstip": "dst", "dip": "dst", "destination": "dst",
	"srcport": "sport", "dstport": "dport", "port": "dport",
	"time": "start", "tstart": "start", "tend": "end",
	"bytes": "octets", "protocol": "proto", "mpls": "label", "sni": "name", "router": "exporter",
}

// checkFields looks for names, given with flag, that are neither short fields nor known elements. It returns a usage
// error if the list is empty but not nil, if every name is unknown, or if allNeeded is set and any is. Otherwise it
// logs a warning for each unknown name.
func (o *readOptions) checkFields(flag string, names []string, allNeeded bool) error {
	var unknown []string
	for _, name := range names {
		short, err := field.Named(name)
		if err != nil {
			return usageError(fmt.Sprintf("--%s: %v", flag, err))
		}
		if _, ok := o.Elements.FromKey(name); !ok && short == nil {
			unknown = append(unknown, name)
		}
	}
	known := append(field.Names(), o.Elements.Names()...)
	if len(unknown) > 0 { // the files may define these elements
		defined, err := o.files.Columns(true)
		if err != nil {
			return err
		}
		known = slices.Concat(known, discover.Keys(defined), o.files.Described)
		unknown = slices.DeleteFunc(unknown, func(name string) bool { return slices.Contains(known, name) })
	}
	var problems []string
	for _, name := range unknown {
		meant := cmp.Or(fieldSynonyms[strings.ToLower(name)], name)
		hint := suggest.Hint(meant, known)
		problems = append(problems, fmt.Sprintf("--%s: %s is no known element or short field%s", flag, name, hint))
	}
	noneKnown := names != nil && len(unknown) == len(names)
	if noneKnown || allNeeded && len(unknown) > 0 {
		return usageError(cmp.Or(strings.Join(problems, "\n"), "--"+flag+" names nothing"))
	}
	for _, problem := range problems {
		slog.Warn(problem)
	}
	return nil
}

// outcome returns a command's result: the first of errs that is not nil, or else errDamaged if any input was
// damaged.
func (o *readOptions) outcome(errs ...error) error {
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
