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
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/identity"
)

// readOptions are the flags of the commands that read flow files.
type readOptions struct {
	source.Source
	ca, elements     []string
	filter, from, to string
	zoneName         string

	zone   *time.Location
	inputs []string // every file that is named or found
	batch  source.Batch
}

func (o *readOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	f.StringVar(&o.filter, "filter", "", "take only the flows that match `EXPR`, in tcpdump's words")
	f.StringVar(&o.from, "from", "", "take only the flows that end at or after `TIME`, such as 2026-01-31T12:00, 14:00, today or '1h ago'")
	f.StringVar(&o.to, "to", "", "take only the flows that start before `TIME`")
	f.StringVar(&o.zoneName, "tz", "UTC", "show and read times in local time, or in a `[ZONE]` such as Europe/Berlin")
	f.Lookup("tz").NoOptDefVal = "local"
	f.StringArrayVar(&o.ca, "ca", nil, "refuse files that the certificates in `FILE` don't verify (repeatable)")
	f.StringArrayVar(&o.elements, "elements", nil, "learn vendor elements from an IESpec `FILE` (repeatable)")
	f.BoolVar(&o.IPDRWide, "ipdr-wide", false, "read IPDR's unsignedByte and unsignedShort as 4 octets, as the IPDR.org library writes them")
}

// parseTimes reads --from and --to.
func (o *readOptions) parseTimes(paths []string) (err error) {
	if o.zone, err = units.ParseZone(o.zoneName); err != nil {
		return usageError("--tz: " + err.Error())
	}
	now := time.Now().In(o.zone)
	day, err := o.dayOfTimes(paths, now)
	if err != nil {
		return err
	}
	if o.From, err = parseBound("from", o.from, now, day); err != nil {
		return err
	}
	if o.To, err = parseBound("to", o.to, now, cmp.Or(o.From, day).In(o.zone)); err != nil {
		return err
	}
	if units.IsTimeOfDay(o.from) && units.IsTimeOfDay(o.to) && o.To.Before(o.From) { // past midnight
		o.To = o.To.AddDate(0, 0, 1)
	}
	if units.IsTimeOfDay(o.from) || units.IsTimeOfDay(o.to) {
		slog.Info("a time without a date is taken to be of " + cmp.Or(o.From, o.To).In(o.zone).Format(time.DateOnly))
	}
	if o.to != "" && o.To.Before(o.From) {
		return usageError("--to lies before --from")
	}
	return nil
}

// dayOfTimes returns the day that a time without a date is of: the files' last,
// or the day before if only that has the time.
func (o *readOptions) dayOfTimes(paths []string, now time.Time) (time.Time, error) {
	if !units.IsTimeOfDay(o.from) && !units.IsTimeOfDay(o.to) {
		return now, nil
	}
	start, end, err := o.batch.Span(paths)
	day := cmp.Or(end, now).In(o.zone)
	from, _ := units.ParseTime(o.from, day) // its faults are told later
	if dayBefore := from.AddDate(0, 0, -1); units.IsTimeOfDay(o.from) && from.After(day) && dayBefore.After(start.Add(-time.Hour)) {
		day = dayBefore
	}
	return day, err
}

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

// prepare checks the flags, and finds the files.
func (o *readOptions) prepare(args []string) error {
	paths, err := o.parse(args)
	if err != nil {
		return err
	}
	return o.choose(paths)
}

func (o *readOptions) parse(args []string) (paths []string, err error) {
	paths, words := splitArguments(args, 1)
	o.Filter, err = compileArguments(o.filter, words, filter.CompileForRecords)
	if err := cmp.Or(needPaths(nil, paths), err); err != nil {
		return nil, err
	}
	if o.batch.Anchors, err = identity.LoadAnchors(o.ca); err != nil {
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
	o.batch.Source = &o.Source
	return paths, o.parseTimes(paths)
}

func (o *readOptions) choose(paths []string) error {
	if err := o.batch.Choose(paths); err != nil {
		return err
	}
	o.inputs = slices.Concat(o.batch.Listed(), o.ca, o.elements)
	return osfile.ProtectInputs(o.inputs, "-")
}

func (o *readOptions) registerScale(f *pflag.FlagSet) {
	f.BoolVar(&o.Scale, "scale", false, "multiply packets and octets by each record's sampling rate")
}

const shortFields = "start, end, duration, src, dst, src/24, sport, dport, proto, packets, octets, flags, vlan, label, labels, vni, ingress, egress, sampling, exporter, name"

// fieldHabits are other tools' words for the short fields.
var fieldHabits = map[string]string{
	"srcip": "src", "dstip": "dst", "sip": "src", "dip": "dst", "source": "src", "destination": "dst", "ip": "src", "host": "src", "srcport": "sport", "dstport": "dport",
	"port": "dport", "bytes": "octets", "protocol": "proto", "time": "start", "tstart": "start", "tend": "end", "mpls": "label", "sni": "name", "router": "exporter",
}

// checkFields names each field that no record can have. It fails if that is all of them or, if all are needed, any.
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
	if len(unknown) > 0 { // the files may define them
		defined, err := o.batch.Columns(true)
		if err != nil {
			return err
		}
		known = slices.Concat(known, source.Keys(defined), o.batch.Described)
		unknown = slices.DeleteFunc(unknown, func(name string) bool { return slices.Contains(known, name) })
	}
	var faults []string
	for _, name := range unknown {
		faults = append(faults, fmt.Sprintf("--%s: %s is no known element or short field%s", flag, name, suggest.Hint(cmp.Or(fieldHabits[strings.ToLower(name)], name), known)))
	}
	if len(unknown) == len(names) && names != nil || allNeeded && len(unknown) > 0 {
		return usageError(cmp.Or(strings.Join(faults, "\n"), "--"+flag+" names nothing"))
	}
	for _, fault := range faults {
		slog.Warn(fault)
	}
	return nil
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
	defer o.showProgress()()
	return o.batch.Read(onRecord)
}

func (o *readOptions) showProgress() (stop func()) {
	return showProgress(func() []string { return o.batch.Files }, o.BytesRead.Load)
}
