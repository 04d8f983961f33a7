package flowtest

import (
	"slices"
	"sync"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/meter"
	"flowprobe/internal/sink"
)

// Live drives a directory sink as live capture would, on a simulated clock. The sink syncs after each batch, and
// starts a file each minute. Each record has a source port of its own, so tests can tell which records survive.
type Live struct {
	*sink.Directory
	Made uint64 // the number of records passed to the sink so far

	record   flow.Record    // the model of all records
	progress meter.Progress // its Now is the simulated clock
}

// recordingSink keeps every record that it is given.
type recordingSink struct{ records []flow.Record }

func (s *recordingSink) Write(b *flow.Batch, _ *meter.Progress) error {
	s.records = append(s.records, b.Records...)
	return nil
}

func (*recordingSink) Close(*meter.Progress) error { return nil }

// modelRecord is the record that the meter makes of one packet. The first call of StartLive fills it in.
var modelRecord struct {
	sync.Once
	flow.Record
}

// StartLive opens a directory sink, with the clock at the given number of minutes after the last full minute before
// Epoch. Source ports start at 1000*minute, so that runs which start at different minutes can be told apart.
func StartLive(t *testing.T, store archive.Config, minute int) (*Live, error) {
	t.Helper()
	modelRecord.Do(func() {
		var recorded recordingSink
		_, err := MeterInto(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), &recorded)
		Must(t, err)
		modelRecord.Record = recorded.records[0]
	})
	cfg := FileConfig
	cfg.Live = true
	directory, err := sink.NewDirectory(store, sink.Rotation{Every: time.Minute, Size: 1 << 30}, cfg)
	l := &Live{Directory: directory, record: modelRecord.Record}
	l.record.SrcPort = uint16(1000 * minute)
	l.progress.Now = Epoch.Truncate(time.Minute).Add(time.Duration(minute) * time.Minute).UnixNano()
	return l, err
}

// WriteBatch writes a batch of n records, and then advances the clock by pass.
func (l *Live) WriteBatch(n int, pass time.Duration) {
	batch := flow.Batch{Records: slices.Repeat([]flow.Record{l.record}, n)}
	for i := range batch.Records {
		batch.Records[i].SrcPort += uint16(l.Made) + uint16(i)
	}
	l.Made += uint64(n)
	_ = l.Write(&batch, &l.progress) // a directory sink counts its losses instead of failing
	l.progress.Now += int64(pass)
}

// Stop closes the sink, which seals the open file.
func (l *Live) Stop() error { return l.Close(&l.progress) }

// Crashed returns a directory as a kill leaves it: with the given number of sealed files and an open one, each of ten
// records in two batches. It ignores store.Dir.
func Crashed(t *testing.T, store archive.Config, sealed int) (dir string) {
	t.Helper()
	store.Dir = t.TempDir()
	l, err := StartLive(t, store, 0)
	Must(t, err)
	for range 2 * (sealed + 1) {
		l.WriteBatch(5, 30*time.Second)
	}
	defer func() { Must(t, l.Stop()) }()
	return CopyDirectory(t, store.Dir)
}
