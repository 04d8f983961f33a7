package kafka

// This file holds the state of the messages in flight, record by record.

import (
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// recordState says how far a record has come.
type recordState uint8

const (
	unsent   recordState = iota // to be produced at once
	produced                    // a client has its value
	failed                      // to be produced again after a pause
	stored                      // final: a broker has it
	refused                     // final: it is too large for the topic
	// optionsRecord is the only state of an options record, which is never produced on its own.
	optionsRecord
)

// trackedMessage is a message in flight, decoded into its records.
type trackedMessage struct {
	queued     *delivery.Message
	header     ipfix.Header
	records    []trackedRecord
	unresolved int // flow records that are neither stored nor refused
	trackedAt  time.Time
	hasFailed  bool // some record has been in the state failed

	stored, refused flow.Tally // the flows that are yet to be reported to the queue
}

// trackedRecord is a record of a trackedMessage.
type trackedRecord struct {
	message  *trackedMessage
	template *ipfix.Template
	data     []byte
	flows    flow.Tally
	hash     uint64 // the same for both directions of a flow; it selects the value's key
	state    recordState

	// For the format ipfix: the options records in force. Records with the same options share the pointer.
	options *[]ipfix.Record

	// For the format json:
	sampling float64       // the sampling interval in force
	dated    *ipfix.Record // a copy with absolute times; nil if the record needs none
}

// setState changes the state of a produced record, and updates the counts of its message.
func (r *trackedRecord) setState(state recordState) {
	r.state = state
	switch m := r.message; state {
	case stored:
		m.stored.Add(r.flows)
		m.unresolved--
	case refused:
		m.refused.Add(r.flows)
		m.unresolved--
	case failed:
		m.hasFailed = true
	}
}

// value is a key and a value for Kafka, with the records that are encoded in it.
type value struct {
	kgo.Record
	records []*trackedRecord
}
