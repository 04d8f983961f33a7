package exporter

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

	"flowprobe/internal/flow"
	"flowprobe/internal/host/wakeup"
	"flowprobe/internal/ipfix/view"
)

const (
	// maxHeldUp is how many bytes may wait for some partitions while the others go on.
	maxHeldUp = 4 << 20
	// A batch starts at Kafka's default limit, and is halved until the topic takes it.
	largestBatch, smallestBatch = 1_000_012, 512
	batchOverhead               = 128
)

// kafka follows each record until a broker has stored it. It keeps its producer
// through every failure, since only that one's repeats are known as such.
type kafka struct {
	*Exporter
	client     *kgo.Client
	retired    []*kgo.Client // with larger batches; they may still have records
	packer     kafkaPacker
	batchBytes int
	tooLarge   bool // the batches must shrink

	open     []*openMessage // those in flight
	out      int            // values that the clients have
	retryAt  time.Time      // for records that failed
	cause    error          // of the latest failure
	stored   bool           // something, in this round
	answered wakeup.Signal

	answersMu sync.Mutex
	answers   []answer
}

type answer struct {
	*kafkaValue
	err        error
	batchBytes int // of the client
}

func dialKafka(ctx context.Context, e *Exporter) (connection, error) {
	client, err := newProducer(e.target, largestBatch)
	if err != nil {
		return nil, err
	}
	if err := findTopic(ctx, client, e.target.topic); err != nil {
		client.Close()
		return nil, err
	}
	packer := kafkaPacker{asIPFIX: e.target.kafka.format == "ipfix", keepTimes: e.unpacker.repeats, options: view.Options{Room: kafkaOptionsRoom}}
	return &kafka{Exporter: e, client: client, packer: packer, batchBytes: largestBatch, answered: wakeup.New()}, nil
}

// deliver returns when the answers have stopped coming, so that further messages can join.
func (k *kafka) deliver(ctx context.Context, messages []*queuedMessage) error {
	for _, m := range messages[len(k.open):] {
		k.open = append(k.open, k.packer.open(m))
	}
	if ctx.Err() == nil {
		k.produce()
	}
	for k.out > 0 && ctx.Err() == nil && k.awaitAnswer() {
		k.collect()
	}
	err := ctx.Err()
	if err != nil {
		k.abort()
	}
	k.settle()
	k.judge()
	if k.out == 0 {
		k.closeRetired()
	}
	if len(k.open) > 0 && k.out == 0 && !k.tooLarge {
		happens(ctx.Done(), tick)
	}
	return err
}

func (k *kafka) awaitAnswer() bool {
	select {
	case <-k.answered:
		return true
	case <-time.After(tick):
		return false
	}
}

// produce hands the client the new records, and those that failed a while ago.
func (k *kafka) produce() {
	if k.tooLarge && !k.shrink() {
		return
	}
	var due []*kafkaRecord
	isRetryDue := time.Now().After(k.retryAt)
	for _, m := range k.open {
		for i := range m.records {
			if r := &m.records[i]; r.state == unsent || r.state == failed && isRetryDue {
				r.state, due = produced, append(due, r)
			}
		}
	}
	batchBytes := k.batchBytes
	for _, v := range k.packer.pack(due, batchBytes-batchOverhead) {
		k.out++
		k.client.Produce(context.Background(), &v.Record, func(_ *kgo.Record, err error) {
			k.answersMu.Lock()
			defer k.answersMu.Unlock()
			k.answers = append(k.answers, answer{v, err, batchBytes})
			k.answered.Send()
		})
	}
}

// shrink takes a new client, since one keeps its batches' limit for good.
func (k *kafka) shrink() bool {
	smaller := max(k.batchBytes/2, smallestBatch)
	client, err := newProducer(k.target, smaller)
	if err != nil {
		k.cause = err
		return false
	}
	k.retired = append(k.retired, k.client)
	k.client, k.batchBytes, k.tooLarge = client, smaller, false
	k.progress() // a run that is ending waits for the next try
	slog.Info("the topic takes only smaller batches", k.to(), "bytes", smaller)
	return true
}

func (k *kafka) collect() {
	k.answersMu.Lock()
	answers := k.answers
	k.answers = nil
	k.answersMu.Unlock()
	for _, a := range answers {
		k.out--
		state := k.verdict(a)
		for _, r := range a.records {
			r.become(state)
		}
	}
}

func (k *kafka) verdict(a answer) recordState {
	switch tooLarge := errors.Is(a.err, kerr.MessageTooLarge) || errors.Is(a.err, kerr.RecordListTooLarge); {
	case a.err == nil:
		k.stored = true
		k.sent(len(a.Value))
		return stored
	case tooLarge && (a.batchBytes == smallestBatch || len(a.records) == 1 && len(a.Value)+batchOverhead > a.batchBytes):
		k.cause = fmt.Errorf("a message of %d bytes is too large for the topic: raise its max.message.bytes", len(a.Value))
		return refused
	case tooLarge:
		k.tooLarge = k.tooLarge || a.batchBytes == k.batchBytes
		return unsent
	case !errors.Is(a.err, kgo.ErrAborting):
		k.cause, k.retryAt = fmt.Errorf("partition %d: %w", a.Partition, a.err), time.Now().Add(time.Second)
		k.trouble(refusing, k.cause)
	}
	return failed
}

// abort takes back all that it can. The rest may or may not have been stored.
func (k *kafka) abort() {
	ctx, cancel := context.WithTimeout(context.Background(), closingTime)
	defer cancel()
	for _, client := range append(k.retired, k.client) {
		_ = client.AbortBufferedRecords(ctx) // the records' own answers tell
	}
	k.collect()
	var unanswered flow.Tally
	for _, m := range k.open {
		for _, r := range m.records {
			if r.state == produced {
				unanswered.Add(r.flows)
			}
		}
	}
	k.update(func(*Status) { k.unanswered = unanswered })
}

// settle leaves in flight only what has been neither stored nor refused.
func (k *kafka) settle() {
	k.open = slices.DeleteFunc(k.open, func(m *openMessage) bool {
		gone := m.stored
		gone.Add(m.refused)
		if gone.Records == 0 && m.left > 0 {
			return false
		}
		rest := k.packer.rest(m)
		k.update(func(s *Status) {
			k.account(m.stored, &s.Delivered)
			if m.refused.Records > 0 {
				k.lose(m.refused, &s.Waiting, k.cause)
				s.refusedAt = time.Now()
			}
			k.reduce(m.queued, rest, gone)
		})
		m.stored, m.refused = flow.Tally{}, flow.Tally{}
		return m.left == 0
	})
}

// judge calls the output up only if it stores records, and none is held up.
func (k *kafka) judge() {
	if k.stored {
		k.progress()
	}
	switch hasFailed := func(m *openMessage) bool { return m.hasFailed }; {
	case len(k.open) > 0 && time.Since(k.open[0].openedAt) > k.target.timeout:
		k.trouble(refusing, cmp.Or(k.cause, fmt.Errorf("the brokers have taken nothing for %v", k.target.timeout)))
	case k.stored && !slices.ContainsFunc(k.open, hasFailed):
		k.cause = nil
		k.update(func(*Status) { k.recover() })
	}
	k.stored = false
}

func (k *kafka) close() receipts {
	k.closeRetired()
	k.client.Close()
	return receipts{}
}

func (k *kafka) closeRetired() {
	for _, client := range k.retired {
		client.Close()
	}
	k.retired = nil
}
