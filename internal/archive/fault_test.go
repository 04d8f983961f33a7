package archive_test

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(m.Run())
}

// runCounts are the records that a run has made, and those that it has reported as synced.
type runCounts struct{ made, synced uint64 }

// scenario is a run of two files, on a copy of a prepared directory.
type scenario struct {
	store   archive.Config
	start   string // the prepared directory
	records uint64 // that it holds
}

func TestEveryFaultAtEveryOperationLeavesATrueChain(t *testing.T) {
	id := Identity(t, "probe")
	plain := archive.Config{Signer: Signer(id)}
	compressed := archive.Config{Signer: Signer(id), Compression: filewriter.Gzip}
	limited := archive.Config{Signer: Signer(id), KeepSize: 16 << 10}
	stopped, _ := Chain(t, id, 1)
	full, _ := Chain(t, id, 5)
	for name, s := range map[string]scenario{
		"in a new directory": {compressed, t.TempDir(), 0},
		"after a stop":       {plain, stopped, 1},
		"after a crash":      {plain, Crashed(t, plain, 1), 20},
		"with retention":     {limited, full, 5},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.store.Dir = faultdisk.TempDir(t)
			sweep := faultdisk.Sweep[runCounts]{
				Dir: s.store.Dir, Start: faultdisk.ImageOf(t, s.start),
				Run: func(d *faultdisk.Disk, counts *runCounts) { s.run(t, d, counts) },
				Check: func(d *faultdisk.Disk, fault faultdisk.Fault, counts runCounts) error {
					return s.check(t, id, d, fault, counts)
				},
			}
			t.Log(sweep.Try(t), "points")
		})
	}
}

// run is the run that meets the fault.
func (s scenario) run(t *testing.T, d *faultdisk.Disk, counts *runCounts) {
	s.store.Disk = d
	l, err := StartLive(t, s.store, 10)
	if err != nil {
		return
	}
	for range 3 {
		counts.made += 20
		l.WriteBatch(20, 40*time.Second)
		counts.synced = l.Report().Delivered.Records
	}
	_ = l.Stop() // the next start has to recover from any failure
	report := l.Report()
	counts.synced = report.Delivered.Records
	Equal(t, "the summary's delivered + lost", report.Delivered.Records+report.Lost.Records, counts.made)
}

// check starts and stops a probe after the fault. The chain must then verify, hold every
// synced record, and report every other record as lost or else say that its loss is unknown.
func (s scenario) check(
	t *testing.T, id *cms.Identity, d *faultdisk.Disk, fault faultdisk.Fault, counts runCounts,
) error {
	s.store.Disk = d
	l, err := StartLive(t, s.store, 20)
	if err != nil {
		return err
	}
	if err := l.Stop(); err != nil {
		return err
	}
	report, text := Verify(t, Trusting(id), s.store.Dir)
	// On a full disk, retention deletes files even if it then has no room to report that.
	mayLackStart := s.store.KeepSize > 0 && fault == faultdisk.Fills
	problems := slices.DeleteFunc(report.Problems(), func(f *audit.File) bool {
		return mayLackStart && f.Status == audit.Missing && !strings.Contains(f.Cause, "between")
	})
	var stored, lost uint64
	var unknown bool
	for _, f := range report.Files {
		if f.Tail == nil {
			continue
		}
		stored += f.Records
		unknown = unknown || f.LossUnknown
		if f.Period != nil {
			lost += f.Period.LostRecords
		}
	}
	span := report.Chains[0]
	if s.store.KeepSize > 0 { // retention has deleted only prepared files, which had one record each
		stored += min(span.First.Position-1, s.records)
	}
	stored -= s.records
	lacksStart := span.First.Position > max(span.RetainedFrom, 1)
	problem := ""
	switch exact := stored+lost == counts.made; {
	case len(problems) > 0 || len(report.Chains) > 1 || lacksStart && !mayLackStart:
		problem = "the chain does not verify"
	case int64(stored) < int64(counts.synced):
		problem = "synced records are gone"
	case stored+lost > counts.made || !exact && (!unknown || fault == faultdisk.FailsOnce):
		problem = "stored + lost is not what was made"
	case len(Glob(t, s.store.Dir, "*.part"))+len(Glob(t, s.store.Dir, ".*.marks")) > 0:
		problem = "temporary files are left"
	default:
		return nil
	}
	return fmt.Errorf("%s: %d stored, %d lost\n%s", problem, stored, lost, text)
}
