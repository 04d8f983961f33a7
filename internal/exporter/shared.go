package exporter

import (
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
)

// sharedQueue implements delivery.Queue, where its methods are described. It gives connections access to an
// Exporter's queue and account, under the Exporter's mutex.
type sharedQueue struct{ *Exporter }

func (s sharedQueue) Sent(size int) {
	s.locked(func() {
		s.account.Messages++
		s.account.Octets += uint64(size)
	})
}

func (s sharedQueue) Shortened() {
	s.locked(func() { s.account.Shortened++ })
}

func (s sharedQueue) Progress() {
	s.locked(func() { s.account.progressAt = time.Now() })
}

func (s sharedQueue) Delivered(messages ...*delivery.Message) {
	if len(messages) == 0 {
		return
	}
	s.locked(func() {
		s.account.resolve(delivery.Flows(messages), &s.account.Delivered)
		s.account.progressAt = time.Now()
		s.account.endFailure()
		s.queue.removeOldestInFlight(len(messages))
	})
}

func (s sharedQueue) Refused(flows flow.Tally, cause error) {
	s.locked(func() {
		s.account.lose(flows, &s.account.Delivered, cause)
		s.account.refusedAt = time.Now()
	})
}

func (s sharedQueue) Resolved(m *delivery.Message, outcome delivery.Outcome) {
	s.locked(func() {
		s.account.resolve(outcome.Stored, &s.account.Delivered)
		if outcome.Refused.Records > 0 {
			s.account.lose(outcome.Refused, &s.account.Waiting, outcome.Cause)
			s.account.refusedAt = time.Now()
		}
		m.Data = outcome.Rest
		m.Flows = m.Flows.Minus(outcome.Stored).Minus(outcome.Refused)
		if outcome.Rest == nil {
			s.queue.removeInFlight(m)
		}
	})
}

func (s sharedQueue) Unanswered(flows flow.Tally) {
	s.locked(func() { s.account.unanswered = flows })
}

func (s sharedQueue) Failed(kind delivery.Failure, cause error) {
	s.locked(func() { s.account.fail(cause) })
	s.account.warnFailure(kind, cause)
}

func (s sharedQueue) SetCause(cause error) {
	s.locked(func() { s.account.Cause = cause })
}

func (s sharedQueue) Recovered() { s.locked(s.account.endFailure) }

func (s sharedQueue) IsBacklogEmpty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.queue.backlog) == 0
}

// Hasten shortens the pause only if the Exporter is Urgent: in proportion, from a backlog that is about half
// full, to nothing at a nearly full backlog.
func (s sharedQueue) Hasten(usual time.Duration) time.Duration {
	const half = MaxBacklog / 2
	if !s.Urgent.Load() {
		return usual
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	room := max(nearlyFull-s.queue.backlogBytes, 0)
	return usual * time.Duration(min(room, half)) / half
}
