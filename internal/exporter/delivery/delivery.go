// Package delivery is the contract between an exporter and its transports.
//
// A transport provides a Dialer, whose Connections carry Messages to an Endpoint. The exporter provides a Queue,
// to which a Connection reports what became of the messages. The package also has the parts that several
// transports need: Options, Receipts and the Unpacker.
package delivery

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/signing/identity"
)

const (
	// MaxInFlight is about the most bytes that a connection is given at once. The last message may exceed it.
	MaxInFlight = 1 << 20
	// MaxResend is the most bytes of delivered messages that are kept to be sent again.
	MaxResend = 64 << 20
	// Tick is how often a connection that is idle or blocked checks its state.
	Tick = 100 * time.Millisecond
	// CloseTimeout is how long the far end gets to answer when a connection is closed.
	CloseTimeout = time.Second
)

// Endpoint is a collector, with the settings that the exporter and the transport both need.
// It does not change once the URL has been parsed.
type Endpoint struct {
	Name      string   // the URL without its options
	Addresses []string // as HOST:PORT; only Kafka has more than one
	Topic     string   // empty except for Kafka
	// Timeout is how long the collector may make no progress before it counts as stalled.
	Timeout time.Duration

	// The transport sets the following when it reads its options.

	TLS       *identity.TLS // nil for a connection in the clear
	RateLimit int           // datagrams a second, if the URL sets a limit; otherwise 0
}

// Host returns the name or IP address of the first address, without the port.
func (e *Endpoint) Host() string {
	host, _, _ := net.SplitHostPort(e.Addresses[0]) // the URL's parser has joined the two
	return host
}

// TLSConfig returns a client's configuration with the certificates that were loaded last, or nil without TLS.
// The server must prove to be Host, unless the URL gives another name.
func (e *Endpoint) TLSConfig() *tls.Config {
	cfg := e.TLS.Config()
	if cfg != nil {
		cfg.ServerName = cmp.Or(cfg.ServerName, e.Host())
	}
	return cfg
}

// StallError returns the error for a collector that has made no progress for Timeout.
func (e *Endpoint) StallError() error {
	return fmt.Errorf("the collector has taken nothing for %v", e.Timeout)
}

// LogAttr returns the attribute that names the collector in log lines.
func (e *Endpoint) LogAttr() slog.Attr { return slog.String("to", e.Name) }

// Dialer opens connections to one Endpoint over one transport.
type Dialer interface {
	// Prepare checks that the host has what the transport needs, such as kernel support or a password.
	// It is called once, after the URL has been found valid and before Dial.
	Prepare() error
	// Dial opens a connection, resolving the collector's name anew. ctx bounds only the attempt.
	// With an error, the Connection is nil.
	Dial(ctx context.Context, source Source) (Connection, error)
}

// Connection is one transport session. The exporter's sending goroutine owns it, and closes it.
type Connection interface {
	// Deliver works on the messages in flight, oldest first, and reports to the Queue what becomes of them.
	// Messages that stay in flight are passed again in the next call. Deliver is also called with no messages,
	// to keep the session up. It fails once ctx has ended, and after an error it is not called again.
	Deliver(ctx context.Context, messages []*Message) error
	// Close ends the session. It returns the messages that were reported as delivered, but that the collector
	// may never have read.
	Close() Receipts
}

// Source is an exporter as its connections see it.
type Source struct {
	Queue Queue
	// Unpacker outlasts the connection, so that the next connection can repeat the options records.
	Unpacker *Unpacker
	// ResendRoom is the most bytes that a connection may keep in its Receipts to be sent again.
	ResendRoom int
}

// Queue holds the messages that wait for a connection, and accounts for their flows.
// Any goroutine may call its methods.
type Queue interface {
	// Sent counts a message of the transport that has left, with its size in bytes.
	Sent(size int)
	// Shortened counts a record that lost text to fit a datagram.
	Shortened()
	// Progress notes that the collector is still taking data, which restarts the Endpoint's Timeout.
	Progress()

	// Delivered counts messages as delivered and takes them out of flight. They must be the oldest in flight.
	// A delivery is progress, and ends a failure.
	Delivered(messages ...*Message)
	// Refused counts flows as lost that were reported as delivered.
	Refused(flows flow.Tally, cause error)
	// Resolved accounts for some or all records of any message in flight. Unlike Delivered, it is no progress
	// and ends no failure.
	Resolved(m *Message, outcome Outcome)
	// Unanswered gives the flows in flight that the collector may have stored, though it has not said so.
	// If they cannot be spooled at the end of the run, they count as unconfirmed instead of lost.
	Unanswered(flows flow.Tally)

	// Failed marks the export as failing, and logs a warning at a limited rate.
	Failed(kind Failure, cause error)
	// SetCause records why records are undelivered, without marking the export as failing.
	SetCause(cause error)
	// Recovered ends a failure.
	Recovered()

	// IsBacklogEmpty reports whether no message waits in memory behind the messages in flight.
	IsBacklogEmpty() bool
	// Hasten returns a pause that is as much shorter than usual as it takes to keep records from being lost
	// in a full backlog.
	Hasten(usual time.Duration) time.Duration
}

// Outcome is what became of some records of a message, for a transport that follows each record.
type Outcome struct {
	Stored  flow.Tally
	Refused flow.Tally // for good, so that they are lost
	Cause   error      // of the refusal
	// Rest is the message without the stored and refused records. It is nil if no flow record is left,
	// and the message then leaves flight.
	Rest []byte
}

// Failure is a kind of failure that has not yet cost records. Each kind has a warning of its own.
type Failure uint8

// The kinds of failure.
const (
	Unreachable Failure = iota // there is no connection
	Stalled                    // the connection is up, but the collector reads nothing
	Rejecting                  // the brokers do not store some records, which are tried again
	Failures                   // the number of kinds
)

// Await waits for at most limit until event is closed, and reports whether it is. A limit of 0 only polls.
func Await(event <-chan struct{}, limit time.Duration) bool {
	if limit > 0 {
		select {
		case <-event:
		case <-time.After(limit):
		}
	}
	select {
	case <-event:
		return true
	default:
		return false
	}
}
