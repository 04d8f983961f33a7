package convert

import (
	"cmp"
	"crypto/rand"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/version"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
)

// output is one file.
type output struct {
	period time.Time
	file   *filewriter.File
	err    error // the first from the file
	// encode gets no view for an options record.
	encode func(r *ipfix.Record, viewOf view.Lazy)
	end    func()
}

func newOutput(path string, period time.Time, cfg *Config) (*output, error) {
	options := cfg.Options
	options.Compression = cmp.Or(options.Compression, filewriter.CompressionOf(path))
	file, err := filewriter.Create(path, options)
	if err != nil {
		return nil, err
	}
	o := &output{period: period, file: file, end: func() {}}
	switch cfg.Format {
	case "ipfix":
		o.asIPFIX()
	case "xdr":
		o.asIPDR()
	case "jsonl":
		json, line := text.JSON{Names: cfg.Names, Headers: true}, []byte(nil)
		o.encode = func(r *ipfix.Record, _ view.Lazy) {
			line = append(json.AppendRecord(line[:0], r), '\n')
			o.store(line)
		}
	default:
		csv := text.NewCSV(o, cfg.Columns, cfg.Names)
		o.encode = func(r *ipfix.Record, viewOf view.Lazy) {
			if viewOf != nil {
				csv.Write(r)
			}
		}
		o.end = func() { _ = csv.Flush() } // its errors are in o.err
	}
	return o, nil
}

func (o *output) store(b []byte) { o.err = cmp.Or(o.err, o.file.Write(b, flow.Tally{})) }

func (o *output) Write(b []byte) (int, error) {
	o.store(b)
	return len(b), o.err
}

func (o *output) write(r *ipfix.Record, viewOf view.Lazy) error {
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

// asIPFIX ends the file with a time window of its own, if every flow has times
// (RFC 5655, 7.3.7).
func (o *output) asIPFIX() {
	var first, last ipfix.Header
	var window flowipfix.Window
	timeless := false
	mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, Withdraw: true, Emit: func(message []byte) {
		last, _ = ipfix.ParseHeader(message) // it is ours
		first = cmp.Or(first, last)
		o.store(message)
	}}
	o.encode = func(r *ipfix.Record, viewOf view.Lazy) {
		mux.Write(r)
		if viewOf != nil {
			window.Cover(viewOf())
			timeless = timeless || viewOf().Start.IsZero()
		}
	}
	o.end = func() {
		mux.Flush()
		if !window.Set || timeless {
			return
		}
		details := ipfix.NewBuilder(0xfffe, 1).Unsigned(ipfix.SessionScope, 0).
			Unsigned(ipfix.MinExportSeconds, uint64(first.ExportTime)).Unsigned(ipfix.MaxExportSeconds, uint64(last.ExportTime))
		for _, b := range []*ipfix.Builder{window.Record(0xffff, false), details} {
			mux.Write(&ipfix.Record{Header: last, Session: &ipfix.Session{}, Template: &b.Template, Data: b.Data})
		}
		mux.Flush()
	}
}

func (o *output) asIPDR() {
	id := make([]byte, 16)
	_, _ = rand.Read(id)                            // it never fails
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // a UUID of version 4
	w := ipdr.NewWriter(o, &ipdr.Header{
		Recorder: "flowprobe " + version.String(), Start: time.Now().UnixMilli(), Namespace: ipdr.Namespace, Services: []string{ipdr.Service}, ID: id,
	})
	// The writer's errors are in o.err.
	o.encode = func(r *ipfix.Record, _ view.Lazy) { _ = w.Write(ipdr.FromIPFIX(r)) }
	o.end = func() { _ = w.End(time.Now().UnixMilli()) }
}
