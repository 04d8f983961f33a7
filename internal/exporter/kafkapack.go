package exporter

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
)

// kafkaKeys is how many keys IPFIX messages are spread over.
const kafkaKeys = 256

// kafkaOptionsRoom is for the options records that each IPFIX message repeats: about 400 of each kind.
const kafkaOptionsRoom = 128 << 10

type recordState uint8

const (
	unsent recordState = iota
	produced
	failed
	stored
	refused
	describing // an options record
)

// openMessage is a message in flight, record by record.
type openMessage struct {
	queued          *queuedMessage
	header          ipfix.Header
	records         []kafkaRecord
	left            int        // flow records that are neither stored nor refused
	stored, refused flow.Tally // and not yet accounted for
	openedAt        time.Time
	hasFailed       bool
}

type kafkaRecord struct {
	of       *openMessage
	template *ipfix.Template
	data     []byte
	options  *[]ipfix.Record // in force for it
	sampling float64
	hash     uint64
	dated    *ipfix.Record // if it needs absolute times
	flows    flow.Tally
	state    recordState
}

func (r *kafkaRecord) become(state recordState) {
	r.state = state
	switch m := r.of; state {
	case stored:
		m.stored.Add(r.flows)
		m.left--
	case refused:
		m.refused.Add(r.flows)
		m.left--
	case failed:
		m.hasFailed = true
	}
}

// kafkaValue is a Kafka message, and the records in it.
type kafkaValue struct {
	kgo.Record
	records []*kafkaRecord
}

// kafkaPacker makes Kafka's messages. A flow's key takes both its directions to one partition.
type kafkaPacker struct {
	asIPFIX   bool
	keepTimes bool // records may count from their export times; our own don't

	session ipfix.Session
	options view.Options
	inForce *[]ipfix.Record // a copy that never changes
	tallier view.Tallier
	viewer  view.Viewer
	dater   view.Dater
	json    text.JSON
	record  ipfix.Record
}

func (p *kafkaPacker) open(queued *queuedMessage) *openMessage {
	m := &openMessage{queued: queued, openedAt: time.Now(), records: make([]kafkaRecord, 0, queued.flows.Records+8)}
	p.session.OnProblem = func(error) {} // messages come from a Writer, or past a Reader
	p.session.OnRecord = func(r *ipfix.Record) {
		state := describing
		if !r.Template.IsOptions() {
			state = unsent
			m.left++
		} else if p.options.Remember(r) {
			p.inForce = nil
		}
		if p.inForce == nil && state == unsent && p.asIPFIX {
			p.inForce = new(p.options.InForce())
		}
		record := kafkaRecord{of: m, template: r.Template, data: r.Data, options: p.inForce, flows: p.tallier.Tally(r), state: state}
		if v := p.viewer.View(r); state == unsent {
			record.hash, record.sampling = v.Hash(), v.Sampling
			if !p.asIPFIX {
				p.date(&record, r, v)
			}
		}
		m.header, m.records = r.Header, append(m.records, record)
	}
	p.session.Decode(queued.data)
	return m
}

// date gives a record its absolute times, since a consumer of JSON sees no boot time.
func (p *kafkaPacker) date(record *kafkaRecord, r *ipfix.Record, v *view.Flow) {
	if dated := p.dater.Date(r, func() *view.Flow { return v }); dated != r {
		record.dated = new(dated.Clone())
	}
}

// decode returns a record that is valid until the next call.
func (p *kafkaPacker) decode(r *kafkaRecord) *ipfix.Record {
	values, _, _ := r.template.Split(p.record.Values[:0], r.data) // it was split before
	p.record = ipfix.Record{Header: r.of.header, Session: &p.session, Template: r.template, Values: values, Data: r.data}
	return &p.record
}

// rest returns a message without its records that are done, or nil if all are.
func (p *kafkaPacker) rest(m *openMessage) (rest []byte) {
	if m.left == 0 {
		return nil
	}
	mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, RepeatTemplates: true, Emit: func(message []byte) { rest = append(rest, message...) }}
	for i := range m.records {
		if r := &m.records[i]; r.state != stored && r.state != refused {
			mux.Write(p.decode(r))
		}
	}
	mux.Flush()
	return rest
}

// pack makes values of at most room bytes, unless one record takes more.
func (p *kafkaPacker) pack(records []*kafkaRecord, room int) (values []*kafkaValue) {
	var groups [kafkaKeys][]*kafkaRecord
	for i, r := range records {
		if p.asIPFIX {
			groups[r.hash%kafkaKeys] = append(groups[r.hash%kafkaKeys], r)
		} else {
			values = append(values, &kafkaValue{kgo.Record{Key: strconv.AppendUint(nil, r.hash, 16), Value: p.line(r)}, records[i : i+1]})
		}
	}
	for key, group := range groups {
		for len(group) > 0 {
			value, n := p.message(group, min(room, ipfix.MaxMessage))
			values, group = append(values, &kafkaValue{kgo.Record{Key: strconv.AppendInt(nil, int64(key), 10), Value: value}, group[:n]}), group[n:]
		}
	}
	return values
}

// line adds the sampling rate to a record's JSON, since a consumer sees no options records.
func (p *kafkaPacker) line(record *kafkaRecord) []byte {
	r := cmp.Or(record.dated, p.decode(record))
	line := p.json.AppendRecord(make([]byte, 0, 640), r)
	if record.sampling > 1 && r.Value(ipfix.SamplingInterval) == nil {
		return fmt.Appendf(line[:len(line)-1], `,"samplingInterval":%.0f}`, record.sampling)
	}
	return line
}

// message packs the first n records into one IPFIX message that stands alone.
func (p *kafkaPacker) message(records []*kafkaRecord, room int) (value []byte, n int) {
	first, bytes := records[0], len(records[0].data)
	for n = 1; n < len(records) && bytes+len(records[n].data) < room/2 && p.goTogether(first, records[n]); n++ {
		bytes += len(records[n].data)
	}
	for options := *first.options; ; {
		value, messages := p.write(options, records[:n])
		switch {
		case messages == 1 && (len(value) <= room || n == 1), n == 1 && len(options) == 0:
			return value, n
		case n > 1:
			n /= 2
		default: // they are more than a message holds
			options = options[:len(options)/2]
		}
	}
}

func (p *kafkaPacker) goTogether(a, b *kafkaRecord) bool {
	return a.options == b.options && a.of.header.Domain == b.of.header.Domain && (!p.keepTimes || a.of.header.ExportTime == b.of.header.ExportTime)
}

func (p *kafkaPacker) write(options []ipfix.Record, records []*kafkaRecord) (value []byte, messages int) {
	header := records[0].of.header
	mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, Emit: func(message []byte) { value, messages = append(value, message...), messages+1 }}
	for _, o := range options {
		if o.Header.Domain == header.Domain {
			o.Header = header
			mux.Write(&o)
		}
	}
	for _, r := range records {
		record := p.decode(r)
		record.Header = header
		mux.Write(record)
	}
	mux.Flush()
	return value, messages
}
