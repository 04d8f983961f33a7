// Package convert writes records to files as IPFIX, JSON Lines, IPDR/XDR, CSV or Parquet, optionally split by time.
package convert

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/signing/cms"
)

// Formats lists the names of the output formats, which are also the suffixes of their files.
var Formats = []string{"ipfix", "jsonl", "xdr", "csv", "parquet"}

// maxOpen is how many files of a split are open at once. If a flow arrives for a period whose file had to be closed,
// the period gets an additional file.
const maxOpen = 32

// Config says what is written.
type Config struct {
	Path   string
	Format string         // one of Formats
	Split  units.Interval // write a file for each such period; zero for a single file
	Zone   *time.Location // whose clock and calendar Split follows; nil for UTC
	// If Options.Compression is not set, the suffix of Path decides.
	filewriter.Options
	// OnSealed, which may be nil, is called for each finished file.
	OnSealed func(path string, digest []byte)
	// OnLimit, which may be nil, is called once if there are too many options records to repeat in each file of a
	// split.
	OnLimit func(error)
	// Original, which may be nil, returns the IPDR form of the record that is being written if the record came from
	// another IPDR service, and nil otherwise. Such a record goes into IPDR output unchanged.
	Original func() *ipdr.Original
	Signer   *cms.Identity // nil leaves the files unsigned
	Names    bool          // write code points by name in JSON Lines and CSV
	Columns  []string      // of CSV or Parquet; nil for the default
	// Found lists the keys that the input has, with the types that Parquet needs. All fills it in.
	Found []discover.Column
}

// FormatOf returns the format that a file name's suffix stands for, or "" if there is none. It looks past a
// compression suffix.
func FormatOf(path string) string {
	uncompressed := strings.TrimSuffix(path, filewriter.CompressionOf(path).Suffix())
	suffix := strings.TrimPrefix(filepath.Ext(uncompressed), ".")
	if format := Canonical(suffix); slices.Contains(Formats, format) {
		return format
	}
	return ""
}

// Canonical returns a format's name as Formats spells it: in lower case, and with jsonl for json and ndjson.
func Canonical(format string) string {
	format = strings.ToLower(format)
	if format == "json" || format == "ndjson" {
		return "jsonl"
	}
	return format
}

// All converts every record that read passes to its argument, and returns the closed Converter. Parquet, and CSV
// without Columns, must know the input's keys before the first row, so for these formats All first calls columns. If
// read fails, the files that are still open are removed.
func All(
	cfg Config,
	columns func(withOptions bool) ([]discover.Column, error),
	read func(func(*ipfix.Record, view.Lazy) error) error,
) (c *Converter, err error) {
	if cfg.Format == "csv" && cfg.Columns == nil || cfg.Format == "parquet" {
		if cfg.Found, err = columns(false); err != nil {
			return nil, err
		}
	}
	if cfg.Format == "csv" && cfg.Columns == nil {
		cfg.Columns = discover.Keys(cfg.Found)
	}
	if c, err = New(cfg); err != nil {
		return nil, err
	}
	if err := read(c.Write); err != nil {
		c.Discard() // an output that lacks part of the input must not look complete
		return nil, err
	}
	return c, c.Close()
}

// Converter writes one file, or one for each period. One goroutine owns it, and ends with either Close or Discard.
type Converter struct {
	Files   []string // the paths of the files that are sealed
	Records uint64   // flow records written

	cfg     Config
	open    []*output         // the least recently used comes first
	opened  map[time.Time]int // how many files each period has had
	options view.Options      // the options records in force, with which each new file of a split starts
	now     uint32            // the export time of the latest flow

	periodStart, periodEnd time.Time // of the latest flow's period, which the next flow is likely to share
}

// New returns a Converter. It creates the file at once, unless Split is set: then the first flow of each period
// does.
func New(cfg Config) (*Converter, error) {
	c := &Converter{cfg: cfg, opened: map[time.Time]int{}}
	c.options.OnLimit = cfg.OnLimit
	if !cfg.Split.IsZero() {
		return c, nil
	}
	_, err := c.outputFor(time.Time{})
	return c, err
}

// Write adds a record. A flow goes to the file of the period in which it starts, and an options record to every open
// and future file. A record that only describes the file that it came from is dropped.
func (c *Converter) Write(r *ipfix.Record, viewOf view.Lazy) error {
	if view.AboutItsFile(r) {
		return nil
	}
	if r.Template.IsOptions() {
		if !c.cfg.Split.IsZero() {
			c.options.Remember(r)
		}
		var err error
		for _, o := range c.open {
			err = cmp.Or(err, o.write(r, nil))
		}
		return err
	}
	var period time.Time
	if !c.cfg.Split.IsZero() {
		period = c.periodOf(cmp.Or(viewOf().Start, time.Unix(int64(r.Header.ExportTime), 0)))
	}
	c.now = r.Header.ExportTime
	o, err := c.outputFor(period)
	if err != nil {
		return err
	}
	c.Records++
	return o.write(r, viewOf)
}

// periodOf returns the start of the period that holds t. It is in UTC, so that the names of the files are distinct
// and sort by time even where the clocks go back.
func (c *Converter) periodOf(t time.Time) time.Time {
	if t.Before(c.periodStart) || !t.Before(c.periodEnd) {
		zone := cmp.Or(c.cfg.Zone, time.UTC)
		c.periodStart = c.cfg.Split.Start(t, zone).UTC()
		c.periodEnd = c.cfg.Split.Next(t, zone)
	}
	return c.periodStart
}

// outputFor returns the open file of a period. If there is none, it creates one and writes the options records in
// force to it, after sealing the least recently used file if maxOpen are open.
func (c *Converter) outputFor(period time.Time) (*output, error) {
	if i := slices.IndexFunc(c.open, func(o *output) bool { return o.period.Equal(period) }); i >= 0 {
		o := c.open[i]
		c.open = append(slices.Delete(c.open, i, i+1), o)
		return o, nil
	}
	if len(c.open) == maxOpen {
		if err := c.sealOldest(); err != nil {
			return nil, err
		}
	}
	o, err := newOutput(c.nextPath(period), period, &c.cfg)
	if err != nil {
		return nil, err
	}
	c.open = append(c.open, o)
	for _, r := range c.options.InForce() {
		r.Header.ExportTime = c.now
		err = cmp.Or(err, o.write(&r, nil))
	}
	return o, err
}

// nextPath returns the path for a period's next file. It puts the period's start before the suffixes, with a number
// from the period's second file on.
func (c *Converter) nextPath(period time.Time) string {
	path := c.cfg.Path
	if c.cfg.Split.IsZero() {
		return path
	}
	stem := strings.TrimSuffix(path, filewriter.CompressionOf(path).Suffix())
	stem = strings.TrimSuffix(stem, filepath.Ext(stem))
	label := period.Format("-20060102T150405Z")
	c.opened[period]++
	if c.opened[period] > 1 {
		label += fmt.Sprint("-", c.opened[period])
	}
	return stem + label + path[len(stem):]
}

// sealOldest finishes the least recently used file.
func (c *Converter) sealOldest() error {
	o := c.open[0]
	c.open = c.open[1:]
	if err := o.seal(&c.cfg); err != nil {
		return err
	}
	c.Files = append(c.Files, o.file.Path())
	return nil
}

// Close seals the open files.
func (c *Converter) Close() (err error) {
	for len(c.open) > 0 {
		err = errors.Join(err, c.sealOldest())
	}
	return err
}

// Discard removes the open files. Files of a split that are already sealed stay.
func (c *Converter) Discard() {
	for _, o := range c.open {
		o.file.Discard()
	}
}
