package exporter

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/exporter/spool"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
)

// spillAfter is how long messages wait in memory before they are spooled.
const spillAfter = time.Second

// queue holds the messages that are not yet delivered. From the oldest to the newest, they are in flight, in the
// spool, or in the backlog. The Exporter's mutex guards it.
type queue struct {
	account *account // where the flows of all the messages count as waiting

	inFlight      []*delivery.Message // given to a connection, or to be given to the next
	inFlightFiles []string            // the spool files that hold messages in flight, oldest first

	spool    *spool.Spool // nil if there is none
	spoolLog throttle.Log

	backlog      []*delivery.Message
	backlogBytes int
	backlogSince time.Time // when the backlog stopped being empty, or spooling last failed
}

// isEmpty reports whether no message is left to deliver.
func (q *queue) isEmpty() bool {
	return len(q.inFlight)+len(q.backlog) == 0 && (q.spool == nil || q.spool.IsEmpty())
}

// push appends a message to the backlog.
func (q *queue) push(m *delivery.Message) {
	if len(q.backlog) == 0 {
		q.backlogSince = time.Now()
	}
	q.backlog = append(q.backlog, m)
	q.backlogBytes += len(m.Data)
}

// takeBacklog removes and returns the oldest n messages of the backlog.
func (q *queue) takeBacklog(n int) []*delivery.Message {
	taken := slices.Clone(q.backlog[:n])
	q.backlog = slices.Delete(q.backlog, 0, n)
	q.backlogBytes -= delivery.Size(taken)
	return taken
}

// limitInFlight lowers a limit on the bytes in flight to half of the spool's size, since the spool must be able
// to keep the messages in flight beside its other files.
func (q *queue) limitInFlight(bytes int) int {
	if q.spool == nil {
		return bytes
	}
	return min(bytes, int(q.spool.Limit()/2))
}

// next returns the messages in flight. It first puts the oldest waiting messages into flight, if none are in
// flight or fewer than refillBelow bytes. The slice belongs to the caller.
func (q *queue) next(refillBelow int) []*delivery.Message {
	if len(q.inFlightFiles) > 1 {
		q.spill(false)
	}
	if len(q.inFlight) == 0 || delivery.Size(q.inFlight) < q.limitInFlight(refillBelow) {
		q.inFlight = append(q.inFlight, q.takeOldest()...)
	}
	if len(q.inFlight) == 0 {
		q.account.progressAt = time.Now()
	}
	return slices.Clone(q.inFlight)
}

// takeOldest takes the messages of the oldest spool file, or else about delivery.MaxInFlight bytes of the
// backlog. While the spool cannot be read it returns nothing, so that the order is kept.
func (q *queue) takeOldest() []*delivery.Message {
	for q.spool != nil && !q.spool.IsEmpty() {
		file, err := q.spool.TakeOldest()
		if err != nil {
			q.account.Cause = err
			q.spoolLog.Warn("cannot read the spool", throttle.Error(err))
			return nil
		}
		if file.Unreadable.Records > 0 {
			q.account.lose(file.Unreadable, &q.account.Waiting, errors.New("a spool file is damaged"))
		}
		if len(file.Messages) > 0 {
			q.inFlightFiles = append(q.inFlightFiles, file.Path)
			return file.Messages
		}
		q.spool.Remove(file.Path)
	}
	n := 0
	for bytes := 0; n < len(q.backlog) && bytes < delivery.MaxInFlight; n++ {
		q.backlog[n].TakenAt = time.Now()
		bytes += len(q.backlog[n].Data)
	}
	return q.takeBacklog(n)
}

// removeOldestInFlight takes the oldest n messages out of flight.
func (q *queue) removeOldestInFlight(n int) {
	q.inFlight = slices.Delete(q.inFlight, 0, n)
	q.releaseFiles()
}

// removeInFlight takes m out of flight.
func (q *queue) removeInFlight(m *delivery.Message) {
	q.inFlight = slices.DeleteFunc(q.inFlight, func(other *delivery.Message) bool { return other == m })
	q.releaseFiles()
}

// releaseFiles deletes the spool files that the messages in flight came from, once no message is in flight.
func (q *queue) releaseFiles() {
	if len(q.inFlight) == 0 {
		for _, path := range q.inFlightFiles {
			q.spool.Remove(path)
		}
		q.inFlightFiles = nil
	}
}

// takeBack revokes the delivery of messages that the collector may never have read. The messages whose data was
// kept go first on the next connection, and the others count as unconfirmed.
func (q *queue) takeBack(receipts delivery.Receipts) {
	a := q.account
	var again []*delivery.Message
	var unconfirmed flow.Tally
	for _, r := range receipts.List {
		a.Delivered = a.Delivered.Minus(r.Flows)
		a.Cause = cmp.Or(receipts.Cause, a.Cause)
		if r.Data == nil {
			unconfirmed.Add(r.Flows)
			continue
		}
		again = append(again, &delivery.Message{Data: r.Data, Flows: r.Flows, TakenAt: time.Now(), Unconfirmed: true})
		if !r.Resent {
			a.Resent += r.Flows.Records
		}
	}
	a.Waiting.Add(delivery.Flows(again))
	a.Unconfirmed.Add(unconfirmed)
	q.inFlight = append(again, q.inFlight...)
	if unconfirmed.Records > 0 {
		slog.Warn("the collector may never have read the connection's last records", a.endpoint.LogAttr(),
			"unconfirmed", unconfirmed.Records, "remedy", "?resend=true sends them again")
	}
}

// spill writes to the spool the messages that have waited too long in memory, or all messages if all is set.
// The backlog also goes there when it is half full. After an error the messages stay in memory.
func (q *queue) spill(all bool) {
	if q.spool == nil {
		return
	}
	err := q.spillInFlight(all)
	if err == nil {
		err = q.spillBacklog(all)
	}
	if err != nil {
		q.account.Cause = err
		q.backlogSince = time.Now()
		q.spoolLog.Warn("cannot spool", throttle.Error(err))
	}
}

// spillInFlight replaces inFlightFiles by one file that holds exactly the messages in flight. It does so if force
// is set, if there are several files, or if a message has been in flight for too long without a file.
func (q *queue) spillInFlight(force bool) error {
	isOverdue := func(m *delivery.Message) bool { return !m.Spooled && time.Since(m.TakenAt) > spillAfter }
	isDue := force || len(q.inFlightFiles) > 1 || slices.ContainsFunc(q.inFlight, isOverdue)
	if len(q.inFlight) == 0 || !isDue {
		return nil
	}
	var oldest string
	var others []string
	if len(q.inFlightFiles) > 0 {
		oldest, others = q.inFlightFiles[0], q.inFlightFiles[1:]
	}
	path, err := q.spool.StoreInFlight(q.inFlight, oldest)
	if err != nil {
		return err
	}
	for _, other := range others {
		q.spool.Remove(other)
	}
	for _, m := range q.inFlight {
		m.Spooled = true
	}
	q.inFlightFiles = []string{path}
	return nil
}

// spillBacklog moves the backlog to the spool if force is set, or if the backlog is half full or too old.
func (q *queue) spillBacklog(force bool) error {
	if len(q.backlog) == 0 {
		return nil
	}
	if isDue := force || q.backlogBytes > MaxBacklog/2 || time.Since(q.backlogSince) > spillAfter; !isDue {
		return nil
	}
	added, dropped, err := q.spool.Append(q.backlog, delivery.Size(q.inFlight))
	q.takeBacklog(added)
	if dropped.Records > 0 {
		q.account.lose(dropped, &q.account.Waiting, errors.New("the spool is full: raise --spool-size"))
	}
	return err
}

// close spools what it can and closes the spool. The other messages count as lost, or as unconfirmed if the
// collector may have them.
func (q *queue) close() {
	a := q.account
	q.spill(true)
	for _, m := range slices.Concat(q.inFlight, q.backlog) {
		switch {
		case m.Spooled: // it waits for the next run
		case m.Unconfirmed:
			a.resolve(m.Flows, &a.Unconfirmed)
			a.Resent -= m.Flows.Records
		default:
			a.resolve(m.Flows, &a.Lost)
		}
	}
	if q.spool != nil {
		q.spool.Close()
	} else {
		a.Lost = a.Lost.Minus(a.unanswered)
		a.Unconfirmed.Add(a.unanswered)
	}
}
