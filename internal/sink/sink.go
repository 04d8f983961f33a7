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

// Sink is a meter.Sink that can tell what became of its records. The goroutine that calls Write owns it.
type Sink interface {
	meter.Sink
	meter.Store
	// Report returns the account so far. It may be called between the calls of Write, and after Close.
	Report() Report
	// Discard releases a sink that was never written to, in place of Close.
	Discard()
}

// Report accounts for a sink's records. Once the sink is closed, its four tallies add up to the records that were
// made for it, plus any that an earlier run left in a spool.
type Report struct {
	Name        string // the path or URL
	Delivered   flow.Tally
	Lost        flow.Tally
	Waiting     flow.Tally // for a collector, in memory or spooled
	Unconfirmed flow.Tally // sent, but perhaps never read

	Resent     uint64 // records that may arrive twice
	Shortened  uint64 // records that had to go without some metadata
	Overflow   uint64 // the lost records for which the sink's queue had no room
	Bottleneck string // the remedy for an overflow, unless that is a larger queue
	Cause      error  // of the latest failure, other than an overflow
	Failing    bool   // the output does not work at present

	// Only a Directory sets these:
	Rotation time.Duration // the length of a file's period
	Sealed   string        // the path of the latest sealed file
	SealedAt time.Time     // when that was sealed, or else the start of the run
}

// Describe returns the report as one line for the summary of a run.
func (r Report) Describe() string {
	delivered := units.Counted(r.Delivered.Records, "record")
	line := fmt.Sprintf("%s: %s delivered, %s lost", r.Name, delivered, units.Count(r.Lost.Records))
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

// OverflowCause returns why the sink's queue overflows, with the setting to change.
func (r Report) OverflowCause() string {
	return cmp.Or(r.Bottleneck, "its queue was full: raise --queue")
}

// Undelivered returns the number of records that are not known to have arrived.
func (r Report) Undelivered() uint64 {
	return r.Lost.Records + r.Unconfirmed.Records + r.Waiting.Records
}

// seconds converts a time of the meter's clock to an IPFIX export time.
func seconds(nanos int64) uint32 { return uint32(nanos / 1e9) }
