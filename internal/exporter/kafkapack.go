package exporter

import (
	"fmt"
	"slices"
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
	options  *ipfix.Options // in force for it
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
	options ipfix.Options
	inForce *ipfix.Options // a copy that never changes
	tallier view.Tallier
	viewer  view.Viewer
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
		if p.inForce == nil && state == unsent {
			p.inForce = new(slices.Clone(p.options))
		}
		m.header, m.records = r.Header, append(m.records, kafkaRecord{m, r.Template, r.Data, p.inForce, p.tallier.Tally(r), state})
	}
	p.session.Decode(queued.data)
	return m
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
		record := p.decode(r)
		if hash := p.viewer.View(record).Hash(); p.asIPFIX {
			groups[hash%kafkaKeys] = append(groups[hash%kafkaKeys], r)
		} else {
			values = append(values, &kafkaValue{kgo.Record{Key: strconv.AppendUint(nil, hash, 16), Value: p.line(record, *r.options)}, records[i : i+1]})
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
func (p *kafkaPacker) line(r *ipfix.Record, options ipfix.Options) []byte {
	line := p.json.AppendRecord(make([]byte, 0, 640), r)
	for _, o := range options {
		if n := ipfix.Unsigned(o.Value(ipfix.SamplingInterval)); n > 1 && o.Header.Domain == r.Header.Domain && r.Value(ipfix.SamplingInterval) == nil {
			return fmt.Appendf(line[:len(line)-1], `,"samplingInterval":%d}`, n)
		}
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

func (p *kafkaPacker) write(options ipfix.Options, records []*kafkaRecord) (value []byte, messages int) {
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
