// Package sink joins the flow encoder to the places that records go: files
// and collectors. Each sink accounts for every record that it is offered.
package sink

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/meter"
)

// Sink is a meter.Sink that can tell what became of its records.
type Sink interface {
	meter.Sink
	meter.Store
	// Report may be called between the calls of Write, and after Close.
	Report() Report
	// Discard releases a sink that was never used.
	Discard()
}

// Report accounts for a sink's records: delivered + lost + unconfirmed + waiting =
// made, plus any that an earlier run left in a spool.
type Report struct {
	Name        string
	Delivered   flow.Tally
	Lost        flow.Tally
	Waiting     flow.Tally
	Unconfirmed flow.Tally // sent, but perhaps never read
	Resent      uint64
	Shortened   uint64 // records that had to go without some metadata
	Overflow    uint64 // of the lost records, those that its queue had no room for
	Bottleneck  string // the remedy for that, unless it is the usual one
	Cause       error  // of the latest loss, if it was not the queue's
	Failing     bool   // now

	// Of a folder:
	Rotation time.Duration
	Sealed   string    // the latest file
	SealedAt time.Time // or else the start
}

// Describe words the report for a summary.
func (r Report) Describe() string {
	line := fmt.Sprintf("%s: %s delivered, %s lost", r.Name, units.Counted(r.Delivered.Records, "record"), units.Count(r.Lost.Records))
	if r.Lost.Records > 0 {
		line += " with " + units.Counted(r.Lost.Packets, "packet")
	}
	if r.Unconfirmed.Records > 0 {
		line += ", " + units.Count(r.Unconfirmed.Records) + " unconfirmed"
	}
	if r.Waiting.Records > 0 {
		line += ", " + units.Count(r.Waiting.Records) + " spooled"
	}
	if r.Resent > 0 {
		line += "; " + units.Count(r.Resent) + " may arrive twice"
	}
	if r.Shortened > 0 {
		line += "; " + units.Count(r.Shortened) + " had no room for all their metadata"
	}
	var causes []string
	if r.Cause != nil && r.Undelivered() > r.Overflow {
		causes = append(causes, r.Cause.Error())
	}
	if r.Overflow > 0 || r.Lost.Records > 0 && r.Cause == nil {
		causes = append(causes, r.OverflowCause())
	}
	if causes != nil {
		line += " (" + strings.Join(causes, "; ") + ")"
	}
	return line
}

// OverflowCause names the setting to change if the sink's queue overflows.
func (r Report) OverflowCause() string {
	return cmp.Or(r.Bottleneck, "its queue was full: raise --queue")
}

// Undelivered returns the records that are not known to have arrived.
func (r Report) Undelivered() uint64 {
	return r.Lost.Records + r.Unconfirmed.Records + r.Waiting.Records
}

func seconds(nanos int64) uint32 { return uint32(nanos / 1e9) }
