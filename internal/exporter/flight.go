package exporter

// This file keeps the messages that a connection has been given.

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
)

const (
	// maxInFlight is the most bytes that a connection is given at once.
	maxInFlight = 1 << 20
	// maxResend is the most bytes that are kept to be sent again.
	maxResend = 64 << 20
)

// room holds a number of bytes to what the spool can keep beside its queue.
func (e *Exporter) room(bytes int) int {
	if e.spool == nil {
		return bytes
	}
	return min(bytes, int(e.spool.limit/2))
}

// next returns the oldest messages, which stay in flight until they are
// delivered. More join them while they are fewer than so many bytes.
func (e *Exporter) next(fillBelow int) []*queuedMessage {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.inFlightFiles) > 1 {
		e.spill(false)
	}
	if len(e.inFlight) == 0 || size(e.inFlight) < e.room(fillBelow) {
		e.inFlight = append(e.inFlight, e.oldest()...)
	}
	if len(e.inFlight) == 0 {
		e.progressAt = time.Now()
	}
	return slices.Clone(e.inFlight)
}

func (e *Exporter) oldest() []*queuedMessage {
	for e.spool != nil && len(e.spool.files) > 0 {
		messages, path, unreadable, err := e.spool.oldest()
		if err != nil {
			e.status.Cause = err
			e.spoolLog.Warn("cannot read the spool", throttle.Error(err))
			return nil
		}
		if unreadable.Records > 0 {
			e.lose(unreadable, &e.status.Waiting, errors.New("a spool file is damaged"))
		}
		if len(messages) > 0 {
			e.inFlightFiles = append(e.inFlightFiles, path)
			return messages
		}
		e.spool.remove(path)
	}
	n := 0
	for bytes := 0; n < len(e.backlog) && bytes < maxInFlight; n++ {
		e.backlog[n].takenAt, bytes = time.Now(), bytes+len(e.backlog[n].data)
	}
	return e.take(n)
}

// delivered takes the first messages out of flight.
func (e *Exporter) delivered(messages ...*queuedMessage) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(messages) > 0 {
		e.account(total(messages), &e.status.Delivered)
		e.inFlight, e.progressAt = slices.Delete(e.inFlight, 0, len(messages)), time.Now()
		e.recover()
		e.releaseFiles()
	}
}

// reduce leaves the rest of a message in flight, unless that is nil. The lock is held.
func (e *Exporter) reduce(m *queuedMessage, rest []byte, gone flow.Tally) {
	m.data, m.flows = rest, m.flows.Minus(gone)
	if rest == nil {
		e.inFlight = slices.DeleteFunc(e.inFlight, func(other *queuedMessage) bool { return other == m })
		e.releaseFiles()
	}
}

func (e *Exporter) releaseFiles() {
	if len(e.inFlight) == 0 {
		for _, path := range e.inFlightFiles {
			e.spool.remove(path)
		}
		e.inFlightFiles = nil
	}
}

// keepInFlight leaves just what is in flight in one spool file, if it is time to.
func (e *Exporter) keepInFlight(now bool) error {
	isOverdue := func(m *queuedMessage) bool { return !m.spooled && time.Since(m.takenAt) > spillAfter }
	if len(e.inFlight) == 0 || !now && len(e.inFlightFiles) <= 1 && !slices.ContainsFunc(e.inFlight, isOverdue) {
		return nil
	}
	files := append(slices.Clone(e.inFlightFiles), "")
	path, err := e.spool.keep(e.inFlight, files[0])
	if err != nil {
		return err
	}
	for _, other := range e.inFlightFiles[min(1, len(e.inFlightFiles)):] {
		e.spool.remove(other)
	}
	for _, m := range e.inFlight {
		m.spooled = true
	}
	e.inFlightFiles = []string{path}
	return nil
}

// doubt takes back messages that count as delivered, but may never have been
// read. Those whose data was kept go first on the next connection.
func (e *Exporter) doubt(receipts receipts) {
	e.mu.Lock()
	defer e.mu.Unlock()
	var again []*queuedMessage
	var unconfirmed flow.Tally
	for _, r := range receipts.all {
		e.status.Delivered = e.status.Delivered.Minus(r.flows)
		if r.data == nil {
			unconfirmed.Add(r.flows)
		} else {
			again = append(again, &queuedMessage{data: r.data, flows: r.flows, takenAt: time.Now(), doubtful: true})
		}
		if r.data != nil && !r.again {
			e.status.Resent += r.flows.Records
		}
		e.status.Cause = cmp.Or(receipts.cause, e.status.Cause)
	}
	e.inFlight = append(again, e.inFlight...)
	e.status.Waiting.Add(total(again))
	e.status.Unconfirmed.Add(unconfirmed)
	if unconfirmed.Records > 0 {
		slog.Warn("the collector may never have read the connection's last records", e.to(), "unconfirmed", unconfirmed.Records, "remedy", "?resend=true sends them again")
	}
}
