// Package kafka exports flow records to a Kafka topic, as JSON or as IPFIX.
//
// Three things could be called a message or a record here. A message is an IPFIX message from the exporter's
// queue, a record is an IPFIX record in such a message, and a value is what Kafka stores. The records of a message
// go to many partitions, so each record is followed until a broker has stored its value.
package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/wakeup"
)

const (
	// MaxHeldUp is how many bytes may wait for some partitions while the other partitions get further messages.
	MaxHeldUp = 4 << 20

	// The size of a batch starts at Kafka's default limit, and is halved until the topic takes it.
	largestBatch  = 1_000_012
	smallestBatch = 512
	// batchOverhead is kept free in a batch for its header and for a value's key.
	batchOverhead = 128
)

// producer implements delivery.Connection. It keeps its client through every failure, since brokers recognize a
// repeated value only if it comes from the same client.
type producer struct {
	*dialer
	queue   delivery.Queue
	encoder *encoder

	client        *kgo.Client
	retired       []*kgo.Client // earlier clients with larger batches, which may still hold values
	batchBytes    int           // the limit of client
	batchTooLarge bool          // the topic has rejected a batch of client, so batchBytes must shrink

	inFlight    []*trackedMessage // in the order of the queue
	outstanding int               // values that the clients hold, or whose answers are not yet collected
	retryAt     time.Time         // when failed records are produced again
	cause       error             // of the latest failure
	hasStored   bool              // a value was stored during the current call of Deliver

	answered  wakeup.Signal // there are answers
	answersMu sync.Mutex    // guards answers, to which the clients' goroutines append
	answers   []answer
}

// answer is what a client has reported for a value.
type answer struct {
	*value
	err        error // nil if the value is stored
	batchBytes int   // the limit of the client that had the value
}

// Deliver returns when the answers have stopped coming, so that further messages can go into flight while some
// partitions are held up. It fails only when ctx ends.
func (p *producer) Deliver(ctx context.Context, messages []*delivery.Message) error {
	for _, m := range messages[len(p.inFlight):] {
		p.inFlight = append(p.inFlight, p.encoder.track(m))
	}
	if ctx.Err() == nil {
		p.produce()
	}
	for p.outstanding > 0 && ctx.Err() == nil && p.awaitAnswer() {
		p.collectAnswers()
	}
	err := ctx.Err()
	if err != nil {
		p.abort()
	}
	p.reportOutcomes()
	p.reportHealth()
	if p.outstanding == 0 {
		p.closeRetired()
	}
	if len(p.inFlight) > 0 && p.outstanding == 0 && !p.batchTooLarge { // all that is left waits for retryAt
		delivery.Await(ctx.Done(), delivery.Tick)
	}
	return err
}

// awaitAnswer reports whether an answer has come within a tick.
func (p *producer) awaitAnswer() bool {
	select {
	case <-p.answered:
		return true
	case <-time.After(delivery.Tick):
		return false
	}
}

// produce hands the client the unsent records, and the failed records if their retry is due.
func (p *producer) produce() {
	if p.batchTooLarge && !p.shrinkBatches() {
		return
	}
	var due []*trackedRecord
	isRetryDue := time.Now().After(p.retryAt)
	for _, m := range p.inFlight {
		for i := range m.records {
			if r := &m.records[i]; r.state == unsent || r.state == failed && isRetryDue {
				r.state = produced
				due = append(due, r)
			}
		}
	}
	batchBytes := p.batchBytes
	for _, v := range p.encoder.encode(due, batchBytes-batchOverhead) {
		p.outstanding++
		p.client.Produce(context.Background(), &v.Record, func(_ *kgo.Record, err error) {
			p.answersMu.Lock()
			defer p.answersMu.Unlock()
			p.answers = append(p.answers, answer{v, err, batchBytes})
			p.answered.Send()
		})
	}
}

// shrinkBatches halves the limit on batches, and reports whether it could. That takes a new client, since a
// client's limit is fixed.
func (p *producer) shrinkBatches() bool {
	smaller := max(p.batchBytes/2, smallestBatch)
	client, err := p.newClient(smaller)
	if err != nil {
		p.cause = err
		return false
	}
	p.retired = append(p.retired, p.client)
	p.client = client
	p.batchBytes = smaller
	p.batchTooLarge = false
	p.queue.Progress() // so that a run that is ending waits for the next try
	slog.Info("the topic takes only smaller batches", p.endpoint.LogAttr(), "bytes", smaller)
	return true
}

// collectAnswers applies the answers that have come to the states of their records.
func (p *producer) collectAnswers() {
	p.answersMu.Lock()
	answers := p.answers
	p.answers = nil
	p.answersMu.Unlock()
	for _, a := range answers {
		p.outstanding--
		state := p.handleAnswer(a)
		for _, r := range a.records {
			r.setState(state)
		}
	}
}

// handleAnswer notes a success or failure, and returns the new state of the value's records.
func (p *producer) handleAnswer(a answer) recordState {
	isTooLarge := errors.Is(a.err, kerr.MessageTooLarge) || errors.Is(a.err, kerr.RecordListTooLarge)
	isOversizedRecord := len(a.records) == 1 && len(a.Value)+batchOverhead > a.batchBytes
	switch {
	case a.err == nil:
		p.hasStored = true
		p.queue.Sent(len(a.Value))
		return stored
	case isTooLarge && (a.batchBytes == smallestBatch || isOversizedRecord): // smaller batches would not help
		size := len(a.Value)
		p.cause = fmt.Errorf("a message of %d bytes is too large for the topic: raise its max.message.bytes", size)
		return refused
	case isTooLarge:
		p.batchTooLarge = p.batchTooLarge || a.batchBytes == p.batchBytes
		return unsent
	case !errors.Is(a.err, kgo.ErrAborting):
		p.cause = fmt.Errorf("partition %d: %w", a.Partition, a.err)
		p.retryAt = time.Now().Add(time.Second)
		p.queue.Failed(delivery.Rejecting, p.cause)
	}
	return failed
}

// abort takes back from the clients all values that it can. The other values may or may not have been stored, and
// their flows are reported as unanswered.
func (p *producer) abort() {
	ctx, cancel := context.WithTimeout(context.Background(), delivery.CloseTimeout)
	defer cancel()
	for _, client := range append(p.retired, p.client) {
		_ = client.AbortBufferedRecords(ctx) // each value's answer tells whether it was taken back
	}
	p.collectAnswers()
	var unanswered flow.Tally
	for _, m := range p.inFlight {
		for _, r := range m.records {
			if r.state == produced {
				unanswered.Add(r.flows)
			}
		}
	}
	p.queue.Unanswered(unanswered)
}

// reportOutcomes reports the records that were stored or refused to the queue, and leaves only the other records
// in flight.
func (p *producer) reportOutcomes() {
	p.inFlight = slices.DeleteFunc(p.inFlight, func(m *trackedMessage) bool {
		if m.stored.Records+m.refused.Records == 0 && m.unresolved > 0 {
			return false
		}
		outcome := delivery.Outcome{Stored: m.stored, Refused: m.refused, Cause: p.cause, Rest: p.encoder.rest(m)}
		p.queue.Resolved(m.queued, outcome)
		m.stored, m.refused = flow.Tally{}, flow.Tally{}
		return m.unresolved == 0
	})
}

// reportHealth reports a failure if a message has been in flight for longer than the timeout. It reports a recovery
// only if values are being stored, and no message in flight has had a failure.
func (p *producer) reportHealth() {
	if p.hasStored {
		p.queue.Progress()
	}
	timeout := p.endpoint.Timeout
	hasFailed := func(m *trackedMessage) bool { return m.hasFailed }
	switch {
	case len(p.inFlight) > 0 && time.Since(p.inFlight[0].trackedAt) > timeout:
		cause := cmp.Or(p.cause, fmt.Errorf("the brokers have taken nothing for %v", timeout))
		p.queue.Failed(delivery.Rejecting, cause)
	case p.hasStored && !slices.ContainsFunc(p.inFlight, hasFailed):
		p.cause = nil
		p.queue.Recovered()
	}
	p.hasStored = false
}

// Close returns no receipts, since a broker has confirmed every record that counts as delivered.
func (p *producer) Close() delivery.Receipts {
	p.closeRetired()
	p.client.Close()
	return delivery.Receipts{}
}

func (p *producer) closeRetired() {
	for _, client := range p.retired {
		client.Close()
	}
	p.retired = nil
}
