// Package sink joins the flow encoder to the places that records go: files
// and collectors. Each sink accounts for every record that it is offered.
package sink

import (
	"fmt"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/flow"
	"flowprobe/internal/meter"
)

// Sink is a meter.Sink that can tell what became of its records.
type Sink interface {
	meter.Sink
	// Report may be called between the calls of Write, and after Close.
	Report() Report
	// Discard releases a sink that was never used.
	Discard()
}

// Report accounts for a sink's records: delivered + lost + waiting = made, plus
// any that an earlier run left in a spool.
type Report struct {
	Name      string
	Delivered flow.Tally
	Lost      flow.Tally
	Waiting   flow.Tally
	Cause     error // of the latest loss, if it was not the queue's
	Failing   bool  // now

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
	if r.Waiting.Records > 0 {
		line += ", " + units.Count(r.Waiting.Records) + " spooled"
	}
	switch {
	case r.Lost.Records+r.Waiting.Records == 0:
	case r.Cause != nil:
		line += " (" + r.Cause.Error() + ")"
	case r.Lost.Records > 0:
		line += " (its queue was full: raise --queue)"
	}
	return line
}

func seconds(nanos int64) uint32 { return uint32(nanos / 1e9) }
