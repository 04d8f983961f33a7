package ship

import (
	"time"

	"flowprobe/internal/cli/units"
)

// Stats counts what has become of the sealed files since the start.
type Stats struct {
	Shipped   uint64 // files for which the program has succeeded
	Waiting   uint64 // files that are still to be shipped, Postponed included
	Postponed uint64 // files for which the queue had no room
	Deleted   uint64 // files that retention deleted while they were waiting
	Moved     uint64 // files that were gone, or no regular files, when their turn came
	Failures  uint64 // failed attempts

	OldestAge time.Duration // the time since the first file of the queue was sealed; 0 if the queue is empty
	Cause     error         // why the latest attempt failed; nil if it succeeded, or if the queue is empty
}

// Stats returns a copy of the counts so far, or nil for a nil Queue. It may be called after Close.
func (q *Queue) Stats() *Stats {
	if q == nil {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	stats := q.stats
	stats.Waiting = uint64(q.waiting.Len()) + stats.Postponed
	if f := q.oldest(); f != nil {
		stats.OldestAge = max(0, time.Since(f.sealedAt))
	} else {
		stats.Cause = nil
	}
	return &stats
}

// Describe returns the counts as text for a run's summary, with the cause if files are waiting after a failure.
func (s *Stats) Describe() string {
	line := units.Counted(s.Shipped, "file") + ", " + units.Count(s.Waiting) + " waiting"
	if s.Moved > 0 {
		line += ", " + units.Count(s.Moved) + " moved away"
	}
	if s.Deleted > 0 {
		line += ", " + units.Count(s.Deleted) + " deleted unshipped"
	}
	if s.Cause != nil {
		line += " (" + s.Cause.Error() + ")"
	}
	return line
}

// Problems returns a line for each thing that keeps files from being shipped. It returns nil for nil Stats.
func (s *Stats) Problems() (problems []string) {
	if s != nil && s.Cause != nil {
		problems = append(problems, "shipping is failing: "+s.Cause.Error())
	}
	if s != nil && s.Postponed > 0 {
		problems = append(problems, "the shipping queue had no room for "+units.Counted(s.Postponed, "file")+
			" (restart once it is empty)")
	}
	return problems
}
