// Package convert writes records to files in any format that the probe knows.
package convert

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/cms"
)

// Formats are the formats, which are also the suffixes of their files.
var Formats = []string{"ipfix", "jsonl", "xdr", "csv", "parquet"}

// maxOpen is how many files of a split are open at once. A period whose file
// had to be closed gets another.
const maxOpen = 32

// Config says what is written.
type Config struct {
	Path   string
	Format string
	Split  time.Duration // a file for each such period; 0 for one file
	// Without a Compression, the name says which.
	filewriter.Options
	OnSealed func(path string, digest []byte) // may be nil
	OnLimit  func(error)                      // hears that a file lacks some options; may be nil
	// Original, which may be nil, returns the record that is being written, if it came in IPDR.
	Original func() *ipdr.Original
	Signer   *cms.Identity // nil leaves files unsigned
	Names    bool          // for code points, in text
	Columns  []string      // of CSV or Parquet
	// Found has the keys of the input, which give Parquet its types.
	Found []source.Column
}

// FormatOf returns the format that a file's name stands for, or "".
func FormatOf(path string) string {
	suffix := strings.TrimPrefix(filepath.Ext(strings.TrimSuffix(path, filewriter.CompressionOf(path).Suffix())), ".")
	if format := Canonical(suffix); slices.Contains(Formats, format) {
		return format
	}
	return ""
}

// Canonical returns the name that Formats has for a format.
func Canonical(format string) string {
	format = strings.ToLower(format)
	if format == "json" || format == "ndjson" {
		return "jsonl"
	}
	return format
}

// All converts the records that read gives. CSV without Columns, and Parquet, ask for them first.
func All(cfg Config, columns func(withOptions bool) ([]source.Column, error), read func(func(*ipfix.Record, view.Lazy) error) error) (c *Converter, err error) {
	if cfg.Format == "csv" && cfg.Columns == nil || cfg.Format == "parquet" {
		if cfg.Found, err = columns(false); err != nil {
			return nil, err
		}
	}
	if cfg.Format == "csv" && cfg.Columns == nil {
		cfg.Columns = source.Keys(cfg.Found)
	}
	if c, err = New(cfg); err != nil {
		return nil, err
	}
	if err := read(c.Write); err != nil {
		c.Discard() // a merge that lacks a file must not pass for whole
		return nil, err
	}
	return c, c.Close()
}

// Converter writes one file, or one for each period. One goroutine owns it.
type Converter struct {
	Files   []string // that are sealed
	Records uint64   // flow records written

	cfg     Config
	open    []*output // the one that was used last comes last
	opened  map[time.Time]int
	options view.Options
	totals  view.Totals
	now     uint32 // the export time of the latest flow
}

// New creates the file, unless there is to be one for each period.
func New(cfg Config) (*Converter, error) {
	c := &Converter{cfg: cfg, opened: map[time.Time]int{}}
	c.options.OnLimit = cfg.OnLimit
	if cfg.Split > 0 {
		return c, nil
	}
	_, err := c.output(time.Time{})
	return c, err
}

// Write adds a record. A flow goes to the period in which it starts, and an
// options record to every file from now on.
func (c *Converter) Write(r *ipfix.Record, viewOf view.Lazy) error {
	if view.AboutItsFile(r) {
		return nil
	}
	if r.Template.IsOptions() {
		if c.cfg.Split > 0 {
			c.options.Remember(r)
		}
		var err error
		for _, o := range c.open {
			err = cmp.Or(err, o.write(r, nil))
		}
		return err
	}
	if c.cfg.Format == "parquet" { // its counts are there to be added up
		c.totals.Reduce(viewOf())
	}
	var period time.Time
	if split := c.cfg.Split.Milliseconds(); split > 0 {
		start := cmp.Or(viewOf().Start, time.Unix(int64(r.Header.ExportTime), 0)).UnixMilli()
		period = time.UnixMilli(start - start%split).UTC()
	}
	c.now = r.Header.ExportTime
	o, err := c.output(period)
	if err != nil {
		return err
	}
	c.Records++
	return o.write(r, viewOf)
}

func (c *Converter) output(period time.Time) (*output, error) {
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
	o, err := newOutput(c.name(period), period, &c.cfg)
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

// name puts the period before the suffixes.
func (c *Converter) name(period time.Time) string {
	path := c.cfg.Path
	if c.cfg.Split == 0 {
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

// Discard removes the open files.
func (c *Converter) Discard() {
	for _, o := range c.open {
		o.file.Discard()
	}
}
