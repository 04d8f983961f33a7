package convert

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
)

// output is one open file, with the encoder of its format.
type output struct {
	period time.Time // its start; zero without a split
	file   *filewriter.File
	err    error // the first error from the file or the encoder

	encode func(r *ipfix.Record, viewOf view.Lazy) // viewOf is nil for an options record
	end    func()                                  // writes whatever the format has after the last record

	// selfContained says that the format keeps no export times and no template ids. Each flow must then carry
	// absolute times and its own sampling rate.
	selfContained bool
	dater         view.Dater
	keeper        *view.ExportTimeKeeper // nil unless the format is self-contained and can be read back
}

// newOutput creates the file at path, and sets up the encoder for cfg.Format.
func newOutput(path string, period time.Time, cfg *Config) (*output, error) {
	options := cfg.Options
	options.Compression = cmp.Or(options.Compression, filewriter.CompressionOf(path))
	options.MayStream = cfg.Split.IsZero() // the names of a split are not the user's own
	file, err := filewriter.Create(path, options)
	if err != nil {
		return nil, err
	}
	o := &output{period: period, file: file, end: func() {}, selfContained: cfg.Format != "ipfix"}
	if cfg.Format == "xdr" || cfg.Format == "jsonl" {
		o.keeper = new(view.ExportTimeKeeper)
	}
	switch cfg.Format {
	case "ipfix":
		w := newIPFIXWriter(o.store)
		o.encode, o.end = w.write, w.end
	case "xdr":
		w := &ipdrWriter{out: o, original: cfg.Original}
		o.encode, o.end = w.write, w.end
	case "jsonl":
		json := text.JSON{Names: cfg.Names, Headers: true}
		var line []byte
		o.encode = func(r *ipfix.Record, _ view.Lazy) {
			line = append(json.AppendRecord(line[:0], r), '\n')
			o.store(line)
		}
	case "parquet":
		err = o.encodeAsParquet(cfg)
	default:
		err = o.encodeAsCSV(cfg)
	}
	if err != nil {
		file.Discard()
		return nil, err
	}
	return o, nil
}

// store writes to the file, and keeps the first error in o.err.
func (o *output) store(b []byte) { o.err = cmp.Or(o.err, o.file.Write(b, flow.Tally{})) }

// Write is store for the encoders that need an io.Writer.
func (o *output) Write(b []byte) (int, error) {
	o.store(b)
	return len(b), o.err
}

// write encodes a record, and returns the first error so far. viewOf is nil for an options record.
func (o *output) write(r *ipfix.Record, viewOf view.Lazy) error {
	if o.selfContained && viewOf != nil {
		r = withSamplingRate(o.dater.Date(r, viewOf), viewOf())
		if o.keeper != nil {
			r = o.keeper.KeepImplied(r, viewOf())
		}
	} else if o.selfContained && view.IsTemplateRate(r) { // withSamplingRate puts this rate into the flows
		return o.err
	}
	o.encode(r, viewOf)
	return o.err
}

// seal finishes the file, signs it if there is a signer, and gives it its final name. After a write error it removes
// the file instead.
func (o *output) seal(cfg *Config) error {
	o.end()
	done, err := o.file.Finish()
	if err = cmp.Or(o.err, err); err != nil {
		o.file.Discard()
		return err
	}
	err = done.Seal(cfg.Signer, cfg.Overwrite)
	if err == nil && cfg.OnSealed != nil {
		cfg.OnSealed(done.Path, done.Digest[:])
	}
	return err
}

// encodeAsCSV writes the header line, and sets up an encoder that gives each flow a row and skips options records.
func (o *output) encodeAsCSV(cfg *Config) error {
	fields, err := field.NewList(cfg.Columns, field.Style{JSON: text.JSON{Names: cfg.Names}})
	line := field.AppendTitles(nil, cfg.Columns)
	o.store(line)
	o.encode = func(r *ipfix.Record, viewOf view.Lazy) {
		if viewOf != nil {
			fields.Load(r, viewOf)
			line = fields.AppendRow(line[:0])
			o.store(line)
		}
	}
	return err
}

// withSamplingRate returns r, or a copy with a samplingProbability field if an options record gave the rate for r's
// template id.
func withSamplingRate(r *ipfix.Record, v *view.Flow) *ipfix.Record {
	if !v.HasAll(view.HasTemplateRate) {
		return r
	}
	fields := append(slices.Clip(r.Template.Fields), ipfix.Field{ID: ipfix.SamplingProbability, Length: 8})
	data := binary.BigEndian.AppendUint64(slices.Clip(r.Data), math.Float64bits(1/v.Sampling))
	return new(r.With(&ipfix.Template{ID: r.Template.ID, Fields: fields}, data, nil))
}
