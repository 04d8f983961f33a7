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
	problems := problemsOf(report, s.store, fault)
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
	case len(problems) > 0 || len(report.Chains) > 1 || lacksStart && !mayLackStart(s.store, fault):
		problem = "the chain does not verify"
	case int64(stored) < int64(counts.synced):
		problem = "synced records are gone"
	case stored+lost > counts.made || !exact && (!unknown || fault == faultdisk.FailsOnce):
		problem = "stored + lost is not what was made"
	case hasTemporaryFiles(t, s.store.Dir):
		problem = "temporary files are left"
	default:
		return nil
	}
	return fmt.Errorf("%s: %d stored, %d lost\n%s", problem, stored, lost, text)
}

// collectedPorts says, by source port, whether a collector has synced the record with that port.
type collectedPorts [6]bool

func TestEveryFaultLeavesACollectorEachSyncedRecordOnceAndATrueChain(t *testing.T) {
	id := Identity(t, "collector")
	// Each start has a signed and an unsigned file that a crash left open, with the ports 1 and 2.
	crashedAfter := func(sealed int) faultdisk.Image {
		cfg := collectorIn(t, id)
		a := mustOpen(t, cfg)
		defer a.Close(nil, 0)
		defer a.Discard(mustBegin(t, a, "tls", 1).file)
		for range sealed {
			Must(t, mustBegin(t, a, "tls", 0).end())
		}
		defer a.Discard(mustBegin(t, a, "udp", 2).file)
		return faultdisk.ImageOf(t, cfg.Dir)
	}
	for name, c := range map[string]struct {
		cfg   archive.Config
		start faultdisk.Image
	}{
		"in a new chain": {archive.Config{Compression: filewriter.Gzip}, crashedAfter(0)},
		"with retention": {archive.Config{KeepSize: 16 << 10}, crashedAfter(7)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.cfg.Dir = faultdisk.TempDir(t)
			c.cfg.Collector = true
			c.cfg.Signer = Signer(id)
			sweep := faultdisk.Sweep[collectedPorts]{
				Dir: c.cfg.Dir, Start: c.start,
				Run: func(d *faultdisk.Disk, synced *collectedPorts) { collect(c.cfg, d, synced) },
				Check: func(d *faultdisk.Disk, fault faultdisk.Fault, synced collectedPorts) error {
					return checkCollected(t, c.cfg, d, fault, synced)
				},
			}
			t.Log(sweep.Try(t), "points")
		})
	}
}

// collect is the collector's run that meets the fault. Its files end in another order than they begin.
func collect(cfg archive.Config, d *faultdisk.Disk, synced *collectedPorts) {
	cfg.Disk = d
	// Retention deletes an unsigned file of an earlier run first.
	synced[1], synced[2] = true, cfg.KeepSize == 0
	a, err := archive.Open(cfg)
	if err != nil {
		return
	}
	defer a.Close(nil, 0)
	var sessions []*session
	for i, transport := range []string{"tls", "tls", "tcp"} {
		if s, err := beginSession(a, transport, 3+i); err == nil {
			sessions = append(sessions, s)
			synced[3+i] = transport == "tls" || cfg.KeepSize == 0
		}
	}
	for _, s := range slices.Backward(sessions) {
		_ = s.end() // the next start has to recover from any failure
	}
	_ = a.Maintain(time.Hour)
}

// checkCollected starts and stops a collector after the fault. The signed files must then be one
// chain that verifies, each synced record must be there once, and nothing may be left over.
func checkCollected(
	t *testing.T, cfg archive.Config, d *faultdisk.Disk, fault faultdisk.Fault, synced collectedPorts,
) error {
	cfg.Disk = d
	a, err := archive.Open(cfg)
	if err != nil {
		return err
	}
	a.Close(nil, 0)
	ports := portsIn(t, cfg.Dir)
	for _, path := range Glob(t, cfg.Dir, "[ut][dc]p-*[xz]") {
		Must(t, os.Remove(path))
	}
	report, text := Verify(t, Trusting(cfg.Signer()), cfg.Dir)
	if len(problemsOf(report, cfg, fault)) > 0 || len(report.Chains) != 1 {
		return fmt.Errorf("want one good chain, got\n%s", text)
	}
	for port := 1; port < len(synced); port++ {
		if n := strings.Count(ports, fmt.Sprint(port)); n > 1 || synced[port] && n == 0 {
			return fmt.Errorf("port %d is there %d times (synced: %v)\n%s", port, n, synced[port], text)
		}
	}
	if hasTemporaryFiles(t, cfg.Dir) {
		return fmt.Errorf("temporary files are left\n%s", text)
	}
	return nil
}

// mayLackStart reports whether retention may have deleted files without reporting it, as it does on a full disk.
func mayLackStart(cfg archive.Config, fault faultdisk.Fault) bool {
	return cfg.KeepSize > 0 && fault == faultdisk.Fills
}

// problemsOf returns the problems in a report that the fault does not excuse.
func problemsOf(report *audit.Report, cfg archive.Config, fault faultdisk.Fault) []*audit.File {
	return slices.DeleteFunc(report.Problems(), func(f *audit.File) bool {
		return mayLackStart(cfg, fault) && f.Status == audit.Missing && !strings.Contains(f.Cause, "between")
	})
}

func hasTemporaryFiles(t *testing.T, dir string) bool {
	return len(Glob(t, dir, "*.part"))+len(Glob(t, dir, ".*.marks")) > 0
}
