// Package decode tells the formats of flow files apart by their content, and turns each into IPFIX records.
// It reads IPFIX, JSON Lines, IPDR/XDR and packet captures of exports, compressed or not.
package decode

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/extract"
)

// Decoder decodes the content of one file. Each of its functions must be set.
type Decoder struct {
	// Elements are known besides IANA's. It may be nil.
	Elements *ipfix.Model
	// IPDRWide reads IPDR's unsignedByte and unsignedShort as four octets.
	IPDRWide bool
	// NewSession is called for each session in the file. A capture has one for each export; other files have one.
	NewSession func() Receiver
	// OnDamage is told what had to be skipped. Decoding goes on.
	OnDamage func(error)
	// StopCause is asked after each message or record. Decoding ends once it returns an error.
	StopCause func() error

	original ipdr.Original
	isPaused func() bool // nil unless the input is a filereader.Stream
}

// Receiver gets the records of one session.
type Receiver struct {
	OnRecord func(*ipfix.Record)
	// ReadIPFIX, if it is set, is called in place of reader.ReadContent for a file in IPFIX. The reader is set up to
	// call OnRecord. ReadIPFIX can take whole sets from it instead, to decode them on other goroutines.
	ReadIPFIX func(reader *filereader.Reader, content io.Reader) error
}

// Decode passes on every record that can be read from a file's stored bytes. It returns the StopCause, if there is
// one. Otherwise it fails if the content is of no format that it reads, or if in fails; in JSON Lines, in a capture
// and behind the header of an IPDR document, a failure of in counts as damage.
func (d *Decoder) Decode(in io.Reader) error {
	d.isPaused = nil
	if stream, ok := in.(filereader.Stream); ok {
		d.isPaused = stream.IsPaused
	}
	content, release, err := decompress(in, d.isPaused)
	defer release()
	if err != nil {
		return err
	}
	start, content := peek(content)
	switch formatOf(start) {
	case formatIPDR:
		return d.readIPDR(content)
	case formatCapture:
		return d.readCapture(content)
	case formatJSONLines:
		return d.readJSON(content)
	case formatParquet:
		return errors.New("it is Parquet, which the probe writes but doesn't read")
	case formatJSONArray:
		return errors.New("it is a JSON array, and JSON Lines are needed (`jq -c '.[]'` makes them)")
	default:
		return d.readIPFIX(content)
	}
}

// Original returns the IPDR form of the latest record, if it came in a document of another service than the probe's
// own. Otherwise it returns nil. The result is valid until the next record is read.
func (d *Decoder) Original() *ipdr.Original {
	if d.original.Header == nil {
		return nil
	}
	return &d.original
}

func (d *Decoder) readIPFIX(content io.Reader) error {
	receiver := d.NewSession()
	reader := &filereader.Reader{OnRecord: receiver.OnRecord}
	reader.Session.Model.Base = d.Elements
	reader.OnDamage = func(damage *filereader.Damage) { d.OnDamage(damage) }
	reader.OnMessage = func([]byte) { reader.Stop(d.StopCause()) }
	var err error
	if receiver.ReadIPFIX != nil {
		err = receiver.ReadIPFIX(reader, content)
	} else {
		err = reader.ReadContent(content)
	}
	if errors.Is(err, filereader.ErrNotIPFIX) {
		err = errors.New("it is none of IPFIX, JSON Lines, IPDR/XDR and a packet capture")
	}
	return cmp.Or(d.StopCause(), err)
}

func (d *Decoder) readCapture(content io.Reader) error {
	return extract.Read(content, extract.Config{
		Elements:    d.Elements,
		NewSession:  func() func(*ipfix.Record) { return d.NewSession().OnRecord },
		OnDamage:    d.OnDamage,
		StopCause:   d.StopCause,
		NoReadAhead: d.isPaused != nil,
	})
}

// newAssembler returns a session that makes IPFIX records of the records of another format.
// A record that comes without an export time gets the latest end of a flow so far.
func (d *Decoder) newAssembler() *ipfix.Session {
	var viewer view.Viewer
	var latestEnd view.ImpliedExportTime
	onRecord := d.NewSession().OnRecord
	session := &ipfix.Session{Model: ipfix.Model{Base: d.Elements}, OnProblem: d.OnDamage}
	session.OnRecord = func(r *ipfix.Record) {
		if r.Header.ExportTime == 0 {
			r.Header.ExportTime = uint32(latestEnd) // the view's relative times count from it
			_, end := viewer.View(r).StatedTimes()
			latestEnd.Advance(end)
			r.Header.ExportTime = uint32(latestEnd)
		}
		onRecord(r)
	}
	return session
}

// failureAsDamage reports err, which may be nil, as damage: the records before it were read, and stand. It returns
// the StopCause. Once there is one, err is only the parser's echo of it, and is dropped.
func (d *Decoder) failureAsDamage(err error) error {
	if err != nil && d.StopCause() == nil {
		d.OnDamage(err)
	}
	return d.StopCause()
}

func (d *Decoder) readJSON(content io.Reader) error {
	session := d.newAssembler()
	names := &vocabulary{Model: &session.Model}
	onObject := func(o *text.Object) error {
		names.describeNew(session, o.Header)
		err := session.Assemble(o.Header, o.Scopes, o.Nodes)
		return cmp.Or(err, d.StopCause())
	}
	return d.failureAsDamage(text.ReadJSON(content, names, onObject, d.failureAsDamage))
}

func (d *Decoder) readIPDR(content io.Reader) error {
	session := d.newAssembler()
	mapper := ipdr.Mapper{Model: &session.Model, Define: func(e ipfix.Element) {
		describe(session, ipfix.Header{Domain: text.DefaultDomain}, e)
	}}
	names := &vocabulary{Model: &session.Model}
	var previous *ipdr.Descriptor
	reader := ipdr.Reader{Wide: d.IPDRWide, IsPaused: d.isPaused}
	err := reader.Read(content, func(offset int64, descriptor *ipdr.Descriptor, values []ipdr.Value) error {
		d.original = ipdr.Original{}
		if reader.Header.Namespace != ipdr.Namespace {
			d.original = ipdr.Original{Header: &reader.Header, Descriptor: descriptor, Values: values}
		} else if descriptor != previous { // our schema declares the probe's own elements, so they need no type records
			for _, attribute := range descriptor.Attributes {
				names.FromKey(attribute.Name)
			}
		}
		previous = descriptor
		o, err := mapper.ToIPFIX(descriptor, values)
		if err == nil {
			names.describeNew(session, o.Header)
			err = session.Assemble(o.Header, o.Scopes, o.Nodes)
		}
		if err != nil {
			d.OnDamage(fmt.Errorf("at byte %d: %w", offset, err))
		}
		return d.StopCause()
	})
	if e, ok := errors.AsType[*ipdr.Error](err); ok && e.Offset == 0 {
		return fmt.Errorf("not an IPDR/XDR document: %w", e.Cause)
	}
	return d.failureAsDamage(err)
}
