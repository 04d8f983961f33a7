package collector

// This file counts what a collector receives, stores and rejects.

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"flowprobe/internal/host/throttle"
)

// Stats counts what a collector has seen since it started. Any goroutine may read it.
type Stats struct {
	Sessions atomic.Uint64 // transport sessions that have sent a message
	Messages atomic.Uint64
	Files    atomic.Uint64 // sealed files

	Received atomic.Uint64 // flow records
	Stored   atomic.Uint64 // flow records, counted when their file ends
	Lost     atomic.Uint64 // flow records that were received, but could not be stored

	Gaps       atomic.Uint64 // jumps in sequence numbers
	Missing    atomic.Uint64 // records in the gaps, or for NetFlow v9, packets
	OptionsCut atomic.Uint64 // sessions with more options records than are kept
	Rejected   [Rejections]atomic.Uint64

	SealedAt atomic.Int64 // when the latest file was sealed, or else the start, in seconds since 1970
	FailedAt atomic.Int64 // when the disk last failed, in seconds since 1970
}

// Rejection is why a datagram, message or connection was not taken.
type Rejection uint8

// The reasons for a rejection.
const (
	Malformed    Rejection = iota
	OtherVersion           // a known protocol that the listener does not take
	NotAllowed             // the sender's address, certificate or DTLS session is not accepted
	OverLimit
	Rejections // the number of reasons
)

// String returns the reason in words that can follow "input is".
func (r Rejection) String() string {
	return [Rejections]string{"malformed", "of another version", "not allowed", "over a limit"}[r]
}

// Key returns the reason as the value of a metric's label.
func (r Rejection) Key() string {
	return [Rejections]string{"malformed", "other_version", "not_allowed", "over_limit"}[r]
}

// errQueueFull is why a datagram is dropped when its session is behind.
var errQueueFull = errors.New("datagrams arrive faster than the disk stores them")

// reject counts input that is not taken, and logs it at a limited rate.
func (c *Collector) reject(why Rejection, from netip.AddrPort, cause error) {
	c.Stats.Rejected[why].Add(1)
	c.rejectLogs[why].Warn("input is "+why.String(), slog.String("from", from.String()), throttle.Error(cause))
}

// rejectMessage rejects input that could not be parsed. If it is of a protocol that is often sent by mistake,
// the log names that protocol in place of cause.
func (c *Collector) rejectMessage(from netip.AddrPort, input []byte, cause error) {
	switch start := string(input[:min(4, len(input))]); {
	case start == "\x00\x00\x00\x05":
		c.reject(OtherVersion, from, errors.New("it is sFlow"))
	case len(start) == 4 && start[0] == 0 && slices.Contains([]byte{1, 7, 8}, start[1]):
		c.reject(OtherVersion, from, fmt.Errorf("it is NetFlow v%d", start[1]))
	case strings.HasPrefix(start, "\x16\x03"):
		c.reject(OtherVersion, from, errors.New("it is TLS (listen on tls://)"))
	case strings.HasPrefix(start, "\x16\xfe"):
		c.reject(OtherVersion, from, errors.New("it is DTLS (listen on dtls://)"))
	default:
		c.reject(Malformed, from, cause)
	}
}

// failDisk logs a fault of the disk, which counts against the collector's health.
func (c *Collector) failDisk(message string, err error) {
	c.Stats.FailedAt.Store(time.Now().Unix())
	c.diskLog.Warn(message, throttle.Error(err))
}

func (c *Collector) countSealed() {
	c.Stats.Files.Add(1)
	c.Stats.SealedAt.Store(time.Now().Unix())
}
