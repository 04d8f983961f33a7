// Package source reads flow records from files of any format that the probe
// knows, told apart by their content, and selects among them.
package source

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/anonymize"
)

// Source says how files are read, and which flows are wanted. Options records
// always pass.
type Source struct {
	Elements ipfix.Model // the user's
	IPDRWide bool

	Filter   *filter.Filter
	From, To time.Time // a flow must overlap [From, To); zero is no bound

	// Merge keeps the inputs apart, for an output that makes one session of them.
	Merge bool

	// Anonymize, if it is set, has records anonymized after they are selected. It needs Merge.
	Anonymize *anonymize.Key
	// Scale multiplies the counts of each view by its sampling rate.
	Scale bool
	// EachWay selects a biflow's directions one by one, and leaves in its view only those that pass.
	EachWay bool
	// Totals, if it is set, reduces the running totals of each view, before flows are selected.
	Totals *view.Totals

	OnRecord RecordFunc
	OnDamage func(path string, err error)

	// BytesRead counts stored bytes. Any goroutine may read it.
	BytesRead atomic.Int64

	merger   merger
	crew     *crew // nil unless several goroutines take the records
	original ipdr.Original
}

// Original returns the IPDR form of the current record, if it has come in another service's.
func (s *Source) Original() *ipdr.Original {
	if s.original.Header == nil || s.Anonymize != nil {
		return nil
	}
	return &s.original
}

// RecordFunc gets each record. An error ends the reading.
type RecordFunc = func(r *ipfix.Record, viewOf view.Lazy) error

// ErrStopped wraps an error from OnRecord.
var ErrStopped = errors.New("stopped")

type stopError struct{ error }

func (e stopError) Is(target error) bool { return target == ErrStopped }
func (e stopError) Unwrap() error        { return e.error }

// Read reads one file; "-" is standard input.
func (s *Source) Read(path string) error {
	f, err := filereader.Open(path)
	if err == nil {
		err = s.ReadContent(path, osfile.Counting(f, &s.BytesRead))
		_ = f.Close() // nothing was written
	}
	return readError(path, err)
}

func readError(path string, err error) error {
	if err != nil && !errors.Is(err, ErrStopped) {
		return fmt.Errorf("read %s: %w", path, osfile.Cause(err))
	}
	return err
}

func (s *Source) isTimed() bool { return !s.From.IsZero() || !s.To.IsZero() }

func (s *Source) overlaps(start, end time.Time) bool {
	return !end.Before(s.From) && (s.To.IsZero() || start.Before(s.To))
}

// reading is the state of one file.
type reading struct {
	*Source
	path       string
	err        error
	exportTime uint32 // for records that come without one
}

// ReadContent reads the content of the file that path names.
func (s *Source) ReadContent(path string, in io.Reader) error {
	r := &reading{Source: s, path: path}
	err := r.read(in)
	s.merger.endFile()
	s.original = ipdr.Original{}
	return cmp.Or(r.err, err)
}

func (r *reading) read(in io.Reader) error {
	content, release, err := decompress(in)
	defer release()
	if err != nil {
		return err
	}
	var first [1024]byte
	n, err := io.ReadAtLeast(content, first[:], 16)
	if err == nil && first[0] != 0 { // text takes more to recognise
		var more int
		more, err = io.ReadFull(content, first[n:])
		n += more
	}
	start := first[:n]
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		err = nil
	}
	content = io.MultiReader(bytes.NewReader(start), &once{err}, content)
	switch trimmed := bytes.TrimLeft(start, "\x00\t\n\r \xef\xbb\xbf\xfe\xff"); {
	case bytes.HasPrefix(start, []byte{0, 0, 0, 4}) || bytes.HasPrefix(start, []byte{0, 0, 0, 3}):
		return r.readIPDR(content)
	case bytes.HasPrefix(start, []byte("PAR1")):
		return errors.New("it is Parquet, which the probe writes but doesn't read")
	case pcapfile.IsCapture(start):
		return r.readCapture(content)
	case bytes.HasPrefix(start, []byte{0, ipfix.Version}):
	case bytes.HasPrefix(trimmed, []byte("{")) || bytes.Contains(start, []byte("\n{\"")) && bytes.IndexByte(start, 0) < 0,
		len(trimmed) == 0 && len(bytes.Trim(start, "\x00")) > 0:
		return r.readJSON(content)
	case bytes.HasPrefix(trimmed, []byte("[")):
		return errors.New("it is a JSON array, and JSON Lines are needed (`jq -c '.[]'` makes them)")
	}
	return r.readIPFIX(content)
}

// decompress leaves gzip and bzip2 to the reader that gets past their damage.
func decompress(in io.Reader) (content io.Reader, release func(), err error) {
	raw := bufio.NewReaderSize(in, 512)
	if start, _ := raw.Peek(1); len(start) == 1 && strings.IndexByte("\x00\x1fB", start[0]) < 0 {
		return pcapfile.Decompress(raw)
	}
	return filereader.Decompress(raw), func() {}, nil
}

// once is a Reader that returns an error one time, and is then empty.
type once struct{ err error }

func (o *once) Read([]byte) (int, error) {
	err := cmp.Or(o.err, io.EOF)
	o.err = nil
	return 0, err
}

func (r *reading) damage(err error) { r.OnDamage(r.path, err) }

func (r *reading) readIPFIX(content io.Reader) error {
	s := r.newStream()
	reader := &filereader.Reader{OnRecord: s.take, OnDamage: func(d *filereader.Damage) { r.damage(d) }}
	reader.Session.Model.Base = &r.Elements
	reader.OnMessage = func([]byte) { reader.Stop(r.err) }
	var err error
	if r.crew != nil {
		err = r.crew.read(s, reader, content)
	} else {
		err = reader.ReadContent(content)
	}
	if errors.Is(err, filereader.ErrNotIPFIX) {
		return errors.New("it is none of IPFIX, JSON Lines, IPDR/XDR and a packet capture")
	}
	return cmp.Or(r.err, err)
}

// newSession returns a session for records of other formats. Those without an
// export time get the latest end of a flow so far.
func (r *reading) newSession() *ipfix.Session {
	var viewer view.Viewer
	take := r.newStream().take
	s := &ipfix.Session{Model: ipfix.Model{Base: &r.Elements}, OnProblem: r.damage}
	s.OnRecord = func(record *ipfix.Record) {
		if record.Header.ExportTime == 0 {
			record.Header.ExportTime = r.exportTime
			if end := viewer.View(record).End.Unix(); end > int64(r.exportTime) && end < 1<<32 {
				r.exportTime, record.Header.ExportTime = uint32(end), uint32(end)
			}
		}
		take(record)
	}
	return s
}

func (r *reading) readJSON(content io.Reader) error {
	s := r.newSession()
	err := text.ReadJSON(content, &s.Model, func(o *text.Object) error {
		return cmp.Or(s.Assemble(o.Header, o.Scopes, o.Nodes), r.err)
	}, func(err error) error {
		if r.err == nil {
			r.damage(err)
		}
		return r.err
	})
	return r.asDamage(err)
}

// asDamage counts an error behind a good start as damage.
func (r *reading) asDamage(err error) error {
	if err != nil && r.err == nil {
		r.damage(err)
	}
	return r.err
}

func (r *reading) readIPDR(content io.Reader) error {
	s, reader := r.newSession(), ipdr.Reader{Wide: r.IPDRWide}
	mapper := ipdr.Mapper{Model: &s.Model, Define: func(e ipfix.Element) {
		_ = s.Assemble(ipfix.Header{Domain: text.DefaultDomain}, 2, ipfix.TypeRecord(e)) // it is small
	}}
	err := reader.Read(content, func(offset int64, d *ipdr.Descriptor, values []ipdr.Value) error {
		r.original = ipdr.Original{}
		if reader.Header.Namespace != ipdr.Namespace {
			r.original = ipdr.Original{Header: &reader.Header, Descriptor: d, Values: values}
		}
		o, err := mapper.ToIPFIX(d, values)
		if err == nil {
			err = s.Assemble(o.Header, o.Scopes, o.Nodes)
		}
		if err != nil {
			r.damage(fmt.Errorf("at byte %d: %w", offset, err))
		}
		return r.err
	})
	if e, ok := errors.AsType[*ipdr.Error](err); ok && e.Offset == 0 {
		return fmt.Errorf("not an IPDR/XDR document: %w", e.Cause)
	}
	return r.asDamage(err)
}
