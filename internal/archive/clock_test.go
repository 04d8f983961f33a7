package archive_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
)

// testClock is a host's clock that a test lets run, or sets.
type testClock struct {
	now    time.Time
	uptime time.Duration
}

func newTestClock() *testClock { return &testClock{now: time.Now().Round(0)} }

func (c *testClock) read() (time.Time, time.Duration) { return c.now, c.uptime }

func (c *testClock) pass(d time.Duration) {
	c.set(d)
	c.uptime += d
}

func (c *testClock) set(by time.Duration) { c.now = c.now.Add(by) }

// aging is an archive that keeps its files for a month, on a clock of the test's.
type aging struct {
	*testClock
	t       *testing.T
	cfg     archive.Config
	archive *archive.Archive
	log     *Buffer
}

// eachWriter runs a test on an archive of each kind that has 20 files, one for each hour up to now.
func eachWriter(t *testing.T, test func(t *testing.T, a *aging)) {
	id := Identity(t, "probe")
	for name, cfg := range map[string]archive.Config{
		"meter":              {Signer: Signer(id)},
		"collector":          {Signer: Signer(id), Collector: true},
		"unsigned collector": {Signer: Signer(nil), Collector: true},
	} {
		t.Run(name, func(t *testing.T) {
			a := &aging{testClock: newTestClock(), t: t, cfg: cfg, log: Log(t)}
			a.cfg.Dir = faultdisk.TempDir(t)
			a.cfg.Clock = a.read
			a.cfg.KeepFor = month
			a.archive = mustOpen(t, a.cfg)
			defer func() { a.archive.Close(nil, 0) }()
			a.sealEvery(time.Hour, 20)
			test(t, a)
		})
	}
}

// sealEvery lets the time d pass and seals a file, n times.
func (a *aging) sealEvery(d time.Duration, n int) {
	for range n {
		a.pass(d)
		var head manifest.Head
		if a.cfg.Collector {
			head.Session = &manifest.Session{Transport: "tls", ExporterCertificate: []byte("certificate")}
		}
		f, err := a.archive.Create(a.now, head)
		Must(a.t, err)
		w := ipfix.NewWriter(0, ipfix.MaxMessage, func(m []byte) { Must(a.t, f.Write(m, flow.Tally{})) })
		Must(a.t, flowipfix.BeginFile(w, &f.Head))
		Must(a.t, a.archive.Finish(f, 0, func(tail manifest.Tail) (*filewriter.Finished, error) {
			Must(a.t, flowipfix.EndFile(w, &flowipfix.Ending{Tail: tail}))
			return f.Finish()
		}))
		path, err := a.archive.Seal(f)
		Must(a.t, err)
		if a.cfg.Signer() == nil { // its date is its modification time
			Must(a.t, os.Chtimes(path, a.now, a.now))
		}
		Must(a.t, a.archive.Maintain(year))
	}
}

// restart stops the archive, sets the clock, and starts it again.
func (a *aging) restart(by time.Duration) {
	a.archive.Close(nil, 0)
	a.set(by)
	a.archive = mustOpen(a.t, a.cfg)
}

func (a *aging) deleted() int { return strings.Count(a.log.String(), "deleted by retention") }

func TestAClockThatIsWrongForAMomentCostsNoFile(t *testing.T) {
	eachWriter(t, func(t *testing.T, a *aging) {
		for range 2 {
			a.set(year)
			a.sealEvery(time.Second, 2)
			a.set(-year)
			a.sealEvery(time.Hour, 2)
		}
		Equal(t, "deleted files", a.deleted(), 0)
		Contains(t, a.log.String(), `WARN msg="the clock has jumped: deletion by age is held`,
			"by=8760h0m0s for=1h0m0s")

		// The files from the future hold up nothing: all 28 are too old or lie before one that is.
		a.sealEvery(day, 31)
		AtLeast(t, "deleted files", a.deleted(), 24)
		AtMost(t, "files of the chain that are kept", len(Glob(t, a.cfg.Dir, "*.p7s")), 31)
	})
}

func TestAJumpBetweenRunsHoldsDeletionAcrossRestarts(t *testing.T) {
	eachWriter(t, func(t *testing.T, a *aging) {
		a.restart(year)
		a.sealEvery(20*time.Minute, 1)
		a.restart(time.Second)
		a.sealEvery(20*time.Minute, 2)
		Equal(t, "deleted files", a.deleted(), 0)
		Contains(t, a.log.String(), `WARN msg="the clock has jumped, or the probe has paused`)
		a.sealEvery(21*time.Minute, 1)
		Equal(t, "deleted files once the clock has stood", a.deleted(), 20)
	})
}

func TestAJumpThatStandsIsBelievedAfterAnHour(t *testing.T) {
	eachWriter(t, func(t *testing.T, a *aging) {
		a.set(year)
		a.sealEvery(time.Second, 1)
		a.sealEvery(59*time.Minute, 1)
		Equal(t, "deleted files", a.deleted(), 0)
		a.sealEvery(time.Minute, 1)
		Equal(t, "deleted files once the clock has stood", a.deleted(), 20)
	})
}

func TestAClockThatIsSetBackTwiceCostsNoTrueFile(t *testing.T) {
	eachWriter(t, func(t *testing.T, a *aging) {
		first := FlowFiles(t, a.cfg.Dir)[0]
		a.set(-40 * year)
		a.sealEvery(time.Minute, 1)
		a.set(20 * year)
		a.sealEvery(time.Hour, 3)
		Equal(t, "the first file is kept", osfile.Exists(first), true)
	})
}

func TestShortRegularRunsStillDeleteByAge(t *testing.T) {
	eachWriter(t, func(t *testing.T, a *aging) {
		for range 31 {
			a.restart(day)
			a.sealEvery(time.Second, 1)
		}
		Equal(t, "files that daily runs have deleted", a.deleted(), 21)
		Equal(t, "warnings", strings.Count(a.log.String(), "WARN"), 0)
		for range 6 { // each of these starts goes by the time of the run before
			a.restart(7 * day)
			a.sealEvery(time.Second, 1)
		}
		Equal(t, "files that weekly runs have kept", len(FlowFiles(t, a.cfg.Dir)), 6)
	})
}
