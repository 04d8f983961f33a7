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

// Live drives a folder as live capture would, on a clock of its own. It syncs
// after each batch, and starts a file each minute. Each record has a source
// port of its own.
type Live struct {
	*sink.Directory
	Made uint64

	record   flow.Record
	progress meter.Progress
}

// keeper is a sink that keeps a record.
type keeper struct{ records []flow.Record }

func (k *keeper) Write(b *flow.Batch, _ *meter.Progress) error {
	k.records = append(k.records, b.Records...)
	return nil
}

func (*keeper) Close(*meter.Progress) error { return nil }

// sample is what the meter makes of one packet.
var sample struct {
	sync.Once
	flow.Record
}

// StartLive opens a folder so many minutes after the full minute before Epoch.
func StartLive(t *testing.T, store archive.Config, minute int) (*Live, error) {
	t.Helper()
	sample.Do(func() {
		var k keeper
		_, err := MeterInto(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), &k)
		Must(t, err)
		sample.Record = k.records[0]
	})
	cfg := FileConfig
	cfg.Live = true
	folder, err := sink.NewDirectory(store, sink.Rotation{Every: time.Minute, Size: 1 << 30}, cfg)
	l := &Live{Directory: folder, record: sample.Record}
	l.record.SrcPort = uint16(1000 * minute)
	l.progress.Now = Epoch.Truncate(time.Minute).Add(time.Duration(minute) * time.Minute).UnixNano()
	return l, err
}

// Make writes a batch of n records, and then lets time pass.
func (l *Live) Make(n int, pass time.Duration) {
	batch := flow.Batch{Records: slices.Repeat([]flow.Record{l.record}, n)}
	for i := range batch.Records {
		batch.Records[i].SrcPort += uint16(l.Made) + uint16(i)
	}
	l.Made += uint64(n)
	_ = l.Write(&batch, &l.progress) // a folder never ends a run
	l.progress.Now += int64(pass)
}

// Stop ends the run.
func (l *Live) Stop() error { return l.Close(&l.progress) }

// Crashed returns a copy of dir as a kill leaves it, with so many sealed files
// and an open one, each of ten records in two batches.
func Crashed(t *testing.T, store archive.Config, sealed int) (dir string) {
	t.Helper()
	store.Dir = t.TempDir()
	l, err := StartLive(t, store, 0)
	Must(t, err)
	for range 2 * (sealed + 1) {
		l.Make(5, 30*time.Second)
	}
	defer func() { Must(t, l.Stop()) }()
	return CopyDirectory(t, store.Dir)
}
