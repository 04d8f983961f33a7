package kafka

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
)

const (
	// ipfixKeys is how many keys the values of the format ipfix are spread over.
	ipfixKeys = 256
	// optionsRoom is the memory for the options records that each IPFIX value repeats: about 400 of each kind.
	optionsRoom = 128 << 10
)

// encoder decodes messages into records, and encodes records as values. A value's key comes from the hash of its
// flows, so that both directions of a flow reach the same partition.
type encoder struct {
	asIPFIX bool
	// keepExportTimes keeps records with different export times in different values. Replayed records may have
	// times that count from the export time; the probe's own records do not.
	keepExportTimes bool

	session ipfix.Session
	options view.Options
	inForce *[]ipfix.Record // a snapshot of options that never changes; nil if it is out of date
	tallier view.Tallier
	viewer  view.Viewer
	dater   view.Dater
	json    text.JSON
	decoded ipfix.Record // the result of decode
}

func newEncoder(asIPFIX, keepExportTimes bool) *encoder {
	return &encoder{asIPFIX: asIPFIX, keepExportTimes: keepExportTimes, options: view.Options{Room: optionsRoom}}
}

// track decodes a message, whose flow records start as unsent. It must see the messages in their order, since it
// follows their options records.
func (e *encoder) track(queued *delivery.Message) *trackedMessage {
	m := &trackedMessage{queued: queued, trackedAt: time.Now()}
	m.records = make([]trackedRecord, 0, queued.Flows.Records+8) // with room for some options records

	e.session.OnProblem = func(error) {} // an ipfix.Writer made the message, or a filereader.Reader checked it
	e.session.OnRecord = func(r *ipfix.Record) {
		state := optionsRecord
		if !r.Template.IsOptions() {
			state = unsent
			m.unresolved++
		} else if e.options.Remember(r) {
			e.inForce = nil
		}
		if e.inForce == nil && state == unsent && e.asIPFIX {
			e.inForce = new(e.options.InForce())
		}
		record := trackedRecord{
			message: m, template: r.Template, data: r.Data, options: e.inForce, flows: e.tallier.Tally(r), state: state,
		}
		v := e.viewer.View(r) // the viewer has to see options records too
		if state == unsent {
			record.hash = v.Hash()
			record.sampling = v.Sampling
			if !e.asIPFIX {
				record.dated = e.withAbsoluteTimes(r, v)
			}
		}
		m.header = r.Header
		m.records = append(m.records, record)
	}
	e.session.Decode(queued.Data)
	return m
}

// withAbsoluteTimes returns a copy of r with absolute times, or nil if r needs none. A consumer of JSON cannot work
// them out, since it sees no boot time.
func (e *encoder) withAbsoluteTimes(r *ipfix.Record, v *view.Flow) *ipfix.Record {
	if dated := e.dater.Date(r, func() *view.Flow { return v }); dated != r {
		return new(dated.Clone())
	}
	return nil
}

// decode returns r as an ipfix.Record, which is valid until the next call.
func (e *encoder) decode(r *trackedRecord) *ipfix.Record {
	values, _, _ := r.template.Split(e.decoded.Values[:0], r.data) // track has decoded it without a fault
	e.decoded = ipfix.Record{
		Header: r.message.header, Session: &e.session, Template: r.template, Values: values, Data: r.data,
	}
	return &e.decoded
}

// rest returns m encoded without its stored and refused records, or nil if no flow record is left.
func (e *encoder) rest(m *trackedMessage) (rest []byte) {
	if m.unresolved == 0 {
		return nil
	}
	emit := func(message []byte) { rest = append(rest, message...) }
	mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, RepeatTemplates: true, Emit: emit}
	for i := range m.records {
		if r := &m.records[i]; r.state != stored && r.state != refused {
			mux.Write(e.decode(r))
		}
	}
	mux.Flush()
	return rest
}

// encode returns the values for records. A value has at most room bytes, unless a single record needs more.
func (e *encoder) encode(records []*trackedRecord, room int) (values []*value) {
	if !e.asIPFIX {
		for i, r := range records {
			key := strconv.AppendUint(nil, r.hash, 16)
			values = append(values, &value{kgo.Record{Key: key, Value: e.encodeJSON(r)}, records[i : i+1]})
		}
		return values
	}
	var groups [ipfixKeys][]*trackedRecord
	for _, r := range records {
		groups[r.hash%ipfixKeys] = append(groups[r.hash%ipfixKeys], r)
	}
	for number, group := range groups {
		for len(group) > 0 {
			message, n := e.encodeIPFIX(group, min(room, ipfix.MaxMessage))
			key := strconv.AppendInt(nil, int64(number), 10)
			values = append(values, &value{kgo.Record{Key: key, Value: message}, group[:n]})
			group = group[n:]
		}
	}
	return values
}

// encodeJSON returns a record as a JSON object. It adds the sampling interval, since a consumer sees no
// options records.
func (e *encoder) encodeJSON(record *trackedRecord) []byte {
	r := cmp.Or(record.dated, e.decode(record))
	object := e.json.AppendRecord(make([]byte, 0, 640), r)
	if record.sampling > 1 && r.Value(ipfix.SamplingInterval) == nil {
		return fmt.Appendf(object[:len(object)-1], `,"samplingInterval":%.0f}`, record.sampling)
	}
	return object
}

// encodeIPFIX packs the first n records, at least one, into an IPFIX message that holds its own templates and
// options records.
func (e *encoder) encodeIPFIX(records []*trackedRecord, room int) (message []byte, n int) {
	// The first guess leaves half of the room for the templates and options records.
	first := records[0]
	bytes := len(first.data)
	for n = 1; n < len(records) && bytes+len(records[n].data) < room/2 && e.canShareMessage(first, records[n]); n++ {
		bytes += len(records[n].data)
	}
	for options := *first.options; ; {
		encoded, messages := e.writeMessages(options, records[:n])
		switch {
		case messages == 1 && (len(encoded) <= room || n == 1), n == 1 && len(options) == 0:
			return encoded, n
		case n > 1:
			n /= 2
		default: // the options records and one flow record are more than a message holds
			options = options[:len(options)/2]
		}
	}
}

// canShareMessage reports whether two records mean the same under one message header and one set of options.
func (e *encoder) canShareMessage(a, b *trackedRecord) bool {
	headerA, headerB := &a.message.header, &b.message.header
	timesAgree := !e.keepExportTimes || headerA.ExportTime == headerB.ExportTime
	return a.options == b.options && headerA.Domain == headerB.Domain && timesAgree
}

// writeMessages encodes records under the header of the first, after the options records of their observation
// domain. It also returns how many IPFIX messages that took.
func (e *encoder) writeMessages(options []ipfix.Record, records []*trackedRecord) (encoded []byte, messages int) {
	header := records[0].message.header
	mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, Emit: func(message []byte) {
		encoded = append(encoded, message...)
		messages++
	}}
	for _, o := range options {
		if o.Header.Domain == header.Domain {
			o.Header = header
			mux.Write(&o)
		}
	}
	for _, r := range records {
		record := e.decode(r)
		record.Header = header
		mux.Write(record)
	}
	mux.Flush()
	return encoded, messages
}
