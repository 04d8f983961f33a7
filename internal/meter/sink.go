package meter

import "flowprobe/internal/flow"

// Sink takes expired flows. Its methods are never called concurrently, but different sinks may run at once.
type Sink interface {
	// Write takes a batch and the meter's state as of that batch. Both are valid until it returns. Batches come
	// several times a second, empty if need be, so a sink needs no timer. An error ends the run.
	Write(*flow.Batch, *Progress) error
	// Close is called once, after the last Write, even if that failed.
	Close(*Progress) error
}

// Store is a Sink that may write to this host's files. If it does and falls behind, floods are aggregated.
// A slow collector has no such effect, since that would take detail from the other sinks too.
type Store interface {
	WritesFiles() bool
}

// Selective is a Sink that may want only some records. The others never enter
// its queue, so they don't count among its losses.
type Selective interface {
	Selection() Selection
}

// Selection says which records a sink wants. The zero value selects all.
type Selection struct {
	// None selects no records. The sink still gets empty batches with their Progress.
	None bool
	// Wanted, unless it is nil, selects records one by one. All workers call it, concurrently.
	Wanted func(*flow.Record) bool
}
