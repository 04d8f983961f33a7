package delivery

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Message is an IPFIX message that holds its own templates, so that any connection can send it at any time.
// A Connection only reads it.
type Message struct {
	Data  []byte
	Flows flow.Tally // the flow records in Data

	// The exporter keeps the following for a message in flight.

	TakenAt     time.Time // when it went into flight; zero if it came from the spool
	Spooled     bool      // a spool file holds it
	Unconfirmed bool      // an earlier connection sent it, and the collector may have read it
}

// Size returns the bytes in all the messages.
func Size(messages []*Message) (bytes int) {
	for _, m := range messages {
		bytes += len(m.Data)
	}
	return bytes
}

// Flows returns the sum of the messages' flows.
func Flows(messages []*Message) (flows flow.Tally) {
	for _, m := range messages {
		flows.Add(m.Flows)
	}
	return flows
}

// Unpacker decodes messages, so that a connection can pack their records anew. It keeps the latest options
// record of each scope, which a new connection or a restarted collector needs to be told again.
// The exporter's sending goroutine owns it.
type Unpacker struct {
	// Replay says that the records come from stored files, and must be passed on as they are. That includes
	// options records that repeat earlier ones, which are otherwise left out.
	Replay bool

	session ipfix.Session
	options view.Options
}

// Unpack calls each for the records of m. A record is valid only during the call.
func (u *Unpacker) Unpack(m *Message, each func(*ipfix.Record)) {
	u.session.OnProblem = func(error) {} // an ipfix.Writer made the message, or a filereader.Reader checked it
	u.session.OnRecord = func(r *ipfix.Record) {
		if !r.Template.IsOptions() || u.options.Remember(r) || u.Replay {
			each(r)
		}
	}
	u.session.Decode(m.Data)
}

// WriteOptions writes the options records that are in force to mux, with the given export time.
func (u *Unpacker) WriteOptions(mux *ipfix.Mux, exportTime uint32) {
	for _, r := range u.options.InForce() {
		r.Header.ExportTime = exportTime
		mux.Write(&r)
	}
}
