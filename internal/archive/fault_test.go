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

// account is what a run has made, and reported as synced.
type account struct{ made, synced uint64 }

// scenario is a run of two files, in a folder that has so many records.
type scenario struct {
	store   archive.Config
	start   string
	records uint64
}

func TestEveryFaultAtEveryOperationLeavesATrueChain(t *testing.T) {
	id := Identity(t, "probe")
	plain, packed, limited := archive.Config{Signer: Signer(id)}, archive.Config{Signer: Signer(id), Compression: filewriter.Gzip}, archive.Config{Signer: Signer(id), KeepSize: 16 << 10}
	stopped, _ := Chain(t, id, 1)
	full, _ := Chain(t, id, 5)
	for name, s := range map[string]scenario{
		"in a new folder": {packed, t.TempDir(), 0},
		"after a stop":    {plain, stopped, 1},
		"after a crash":   {plain, Crashed(t, plain, 1), 20},
		"with retention":  {limited, full, 5},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.store.Dir = faultdisk.TempDir(t)
			sweep := faultdisk.Sweep[account]{
				Dir: s.store.Dir, Start: faultdisk.ImageOf(t, s.start),
				Run:   func(d *faultdisk.Disk, a *account) { s.run(t, d, a) },
				Check: func(d *faultdisk.Disk, fault faultdisk.Fault, a account) error { return s.check(t, id, d, fault, a) },
			}
			t.Log(sweep.Try(t), "points")
		})
	}
}

func (s scenario) run(t *testing.T, d *faultdisk.Disk, a *account) {
	s.store.Disk = d
	l, err := StartLive(t, s.store, 10)
	if err != nil {
		return
	}
	for range 3 {
		a.made += 20
		l.Make(20, 40*time.Second)
		a.synced = l.Report().Delivered.Records
	}
	_ = l.Stop() // the next start is to mend it
	report := l.Report()
	a.synced = report.Delivered.Records
	Equal(t, "the summary's delivered + lost", report.Delivered.Records+report.Lost.Records, a.made)
}

func (s scenario) check(t *testing.T, id *cms.Identity, d *faultdisk.Disk, fault faultdisk.Fault, a account) error {
	s.store.Disk = d
	l, err := StartLive(t, s.store, 20)
	if err != nil {
		return err
	}
	if err := l.Stop(); err != nil {
		return err
	}
	report, text := Verify(t, Trusting(id), s.store.Dir)
	// Retention deletes for room even where it then gets none to say so.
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
		stored, unknown = stored+f.Records, unknown || f.LossUnknown
		if f.Period != nil {
			lost += f.Period.LostRecords
		}
	}
	span := report.Chains[0]
	if s.store.KeepSize > 0 { // it has room for the new files, and the old ones have a record each
		stored += min(span.First.Position-1, s.records)
	}
	stored -= s.records
	problem := ""
	switch exact := stored+lost == a.made; {
	case len(problems) > 0 || len(report.Chains) > 1 || span.First.Position > max(span.RetainedFrom, 1) && !mayLackStart:
		problem = "the chain does not verify"
	case int64(stored) < int64(a.synced):
		problem = "synced records are gone"
	case stored+lost > a.made || !exact && (!unknown || fault == faultdisk.FailsOnce):
		problem = "stored + lost is not what was made"
	case len(Glob(t, s.store.Dir, "*.part"))+len(Glob(t, s.store.Dir, ".*.marks")) > 0:
		problem = "temporary files are left"
	default:
		return nil
	}
	return fmt.Errorf("%s: %d stored, %d lost\n%s", problem, stored, lost, text)
}
