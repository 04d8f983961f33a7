package exporter

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// queuedMessage is an IPFIX message that holds its own templates, and the flows in it.
type queuedMessage struct {
	data  []byte
	flows flow.Tally

	// These are of one in flight.
	takenAt  time.Time
	spooled  bool // a file has it
	doubtful bool // it was sent before, and may have been read
}

func size(messages []*queuedMessage) (bytes int) {
	for _, m := range messages {
		bytes += len(m.data)
	}
	return bytes
}

func total(messages []*queuedMessage) (flows flow.Tally) {
	for _, p := range messages {
		flows.Add(p.flows)
	}
	return flows
}

// unpacker decodes messages. It keeps the latest options record of each scope,
// which a new connection or a restarted collector needs to be told again.
type unpacker struct {
	session ipfix.Session
	options view.Options
	// repeats passes on an options record even if it says nothing new.
	repeats bool
}

func (u *unpacker) unpack(p *queuedMessage, each func(*ipfix.Record)) {
	u.session.OnProblem = func(error) {} // messages come from a Writer, or past a Reader
	u.session.OnRecord = func(r *ipfix.Record) {
		if !r.Template.IsOptions() || u.options.Remember(r) || u.repeats {
			each(r)
		}
	}
	u.session.Decode(p.data)
}

// introduce writes the options records that are in force.
func (u *unpacker) introduce(m *ipfix.Mux, now uint32) {
	for _, r := range u.options.InForce() {
		r.Header.ExportTime = now
		m.Write(&r)
	}
}
