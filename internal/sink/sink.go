// Package sink joins the flow encoder to the places that records go: files
// and collectors. Each sink accounts for every record that it is offered.
package sink

import (
	"time"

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

func seconds(nanos int64) uint32 { return uint32(nanos / 1e9) }
