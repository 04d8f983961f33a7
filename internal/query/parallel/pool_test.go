package parallel

import (
	"bytes"
	"errors"
	"runtime"
	"testing"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/selector"
)

const (
	flowCount    = 8 * batchBytes / 4 // a flow has 4 bytes, so they fill several batches
	flowsPerRate = flowCount / 3      // no multiple of a batch
)

// numberedFlows returns a file in which each flow has its number as its packet count.
// Every flowsPerRate flows, an options record raises the sampling rate by 1.
func numberedFlows() (file []byte) {
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(m []byte) { file = append(file, m...) })
	template := &ipfix.Template{ID: 256, Fields: []ipfix.Field{{ID: ipfix.PacketDeltaCount, Length: 4}}}
	for i := range uint64(flowCount) {
		if i%flowsPerRate == 0 {
			options := ipfix.NewBuilder(257, 1).Unsigned(ipfix.ObservationDomainId, 1)
			options.Unsigned(ipfix.SamplingInterval, 1+i/flowsPerRate).Add(w)
		}
		w.Write(template, ipfix.AppendUnsigned(nil, i, 4))
	}
	w.Flush()
	return file
}

// seenFlow is what a worker saw of one of the numberedFlows.
type seenFlow struct{ number, rate uint64 }

// listingWorker passes the flows that it has taken to onCommit.
type listingWorker struct {
	taken    []seenFlow
	onCommit func([]seenFlow) error
}

func (w *listingWorker) Take(_ *ipfix.Record, viewOf view.Lazy) {
	w.taken = append(w.taken, seenFlow{viewOf().Packets, uint64(viewOf().Sampling)})
}

func (w *listingWorker) Commit() error {
	taken := w.taken
	w.taken = w.taken[:0]
	return w.onCommit(taken)
}

// readNumberedFlows reads them with four listingWorkers, and returns what was passed to File.OnStop.
func readNumberedFlows(t *testing.T, onCommit func([]seenFlow) error) (stopCause error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	pool := NewPool(selector.Criteria{}, view.Counts, func() Worker { return &listingWorker{onCommit: onCommit} })
	file := File{
		Viewer:   new(view.Viewer),
		OnDamage: func(err error) { t.Error(err) },
		OnStop:   func(err error) { stopCause = err },
	}
	reader := &filereader.Reader{OnRecord: func(r *ipfix.Record) { file.Viewer.View(r) }}
	Must(t, pool.Read(file, reader, bytes.NewReader(numberedFlows())))
	Equal(t, "workers", len(pool.batches), 4)
	return stopCause
}

func TestFlowsAreCommittedInOrderAndWithTheOptionsBeforeThem(t *testing.T) {
	var got []seenFlow
	Must(t, readNumberedFlows(t, func(flows []seenFlow) error {
		got = append(got, flows...)
		return nil
	}))
	Equal(t, "flows", len(got), flowCount)
	for i, flow := range got {
		if want := (seenFlow{uint64(i), uint64(1 + i/flowsPerRate)}); flow != want {
			t.Fatalf("flow %d: got %+v, want %+v", i, flow, want)
		}
	}
}

func TestNothingIsCommittedAfterACommitHasFailed(t *testing.T) {
	commits := 0
	stopCause := readNumberedFlows(t, func([]seenFlow) error {
		commits++
		if commits == 2 {
			return errors.New("the disk is full")
		}
		return nil
	})
	Fails(t, stopCause, "the disk is full")
	Equal(t, "commits", commits, 2)
}

func TestTheRecordsOfACutSetComeAfterAllBeforeThem(t *testing.T) {
	var numbers []uint64
	pool := NewPool(selector.Criteria{}, view.Counts, func() Worker {
		return &listingWorker{onCommit: func(flows []seenFlow) error {
			for _, flow := range flows {
				numbers = append(numbers, flow.number)
			}
			return nil
		}}
	})
	damages := 0
	file := File{
		Viewer:   new(view.Viewer),
		OnDamage: func(error) { damages++ },
		OnStop:   func(err error) { t.Error(err) },
	}
	reader := &filereader.Reader{OnRecord: func(r *ipfix.Record) {
		if flow := file.Viewer.View(r); !r.Template.IsOptions() {
			Must(t, pool.TakeSerially(r, func() *view.Flow { return flow }))
		}
	}}
	cut := numberedFlows()[:2*ipfix.MaxMessage+100]
	Must(t, pool.Read(file, reader, bytes.NewReader(cut)))
	Equal(t, "damaged places", damages, 1)
	AtLeast(t, "flows", len(numbers), len(cut)/4-100)
	for i, number := range numbers {
		if number != uint64(i) {
			t.Fatalf("flow %d has the number %d", i, number)
		}
	}
}
