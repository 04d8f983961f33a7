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

// output is one file.
type output struct {
	period time.Time
	file   *filewriter.File
	err    error // the first from the file
	// encode gets no view for an options record.
	encode func(r *ipfix.Record, viewOf view.Lazy)
	end    func()

	needsDates bool // the format has no export times and no template ids
	dater      view.Dater
}

func newOutput(path string, period time.Time, cfg *Config) (*output, error) {
	options := cfg.Options
	options.Compression = cmp.Or(options.Compression, filewriter.CompressionOf(path))
	file, err := filewriter.Create(path, options)
	if err != nil {
		return nil, err
	}
	o := &output{period: period, file: file, end: func() {}, needsDates: cfg.Format != "ipfix"}
	switch cfg.Format {
	case "ipfix":
		w := newIPFIXWriter(o.store)
		o.encode, o.end = w.write, w.end
	case "xdr":
		w := &ipdrWriter{out: o, original: cfg.Original}
		o.encode, o.end = w.write, w.end
	case "jsonl":
		json, line := text.JSON{Names: cfg.Names, Headers: true}, []byte(nil)
		o.encode = func(r *ipfix.Record, _ view.Lazy) {
			line = append(json.AppendRecord(line[:0], r), '\n')
			o.store(line)
		}
	case "parquet":
		err = o.asParquet(cfg)
	default:
		err = o.asCSV(cfg)
	}
	if err != nil {
		file.Discard()
		return nil, err
	}
	return o, nil
}

func (o *output) store(b []byte) { o.err = cmp.Or(o.err, o.file.Write(b, flow.Tally{})) }

func (o *output) Write(b []byte) (int, error) {
	o.store(b)
	return len(b), o.err
}

func (o *output) write(r *ipfix.Record, viewOf view.Lazy) error {
	if o.needsDates && viewOf != nil {
		r = withRate(o.dater.Date(r, viewOf), viewOf())
	} else if o.needsDates && view.IsTemplateRate(r) { // the flows get it
		return o.err
	}
	o.encode(r, viewOf)
	return o.err
}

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

func (o *output) asCSV(cfg *Config) error {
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

// withRate puts a sampling rate into the record if only its template's id tells it.
func withRate(r *ipfix.Record, v *view.Flow) *ipfix.Record {
	if !v.HasAll(view.HasTemplateRate) {
		return r
	}
	t := &ipfix.Template{ID: r.Template.ID, Fields: append(slices.Clip(r.Template.Fields), ipfix.Field{ID: ipfix.SamplingProbability, Length: 8})}
	return new(r.With(t, binary.BigEndian.AppendUint64(slices.Clip(r.Data), math.Float64bits(1/v.Sampling)), nil))
}
