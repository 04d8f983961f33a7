package archive_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

var oneFlow = CaptureOf(0, NewFlows(1)...)

// mustVerify ends the test unless the directories hold a good chain that ends at position
// last and, unless first is 0, reaches back to first. It returns the report and its text.
func mustVerify(t *testing.T, o *audit.Options, first, last uint64, dirs ...string) (*audit.Report, string) {
	t.Helper()
	o.Last = manifest.ChainLinks{{Position: last}}
	if first > 0 {
		o.First = manifest.ChainLinks{{Position: first}}
	}
	report, text := Verify(t, o, dirs...)
	if !report.OK || report.Chains[0].Last.Position != last {
		t.Fatal(text)
	}
	return report, text
}

// runOnce starts a probe on dir, which recovers what it finds, and adds a file of one flow.
func runOnce(t *testing.T, dir string, id *cms.Identity) {
	t.Helper()
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, oneFlow)
}

// removeMatching removes the files of dir that match pattern, and demands that there are some.
func removeMatching(t *testing.T, dir, pattern string) {
	t.Helper()
	paths := Glob(t, dir, pattern)
	AtLeast(t, "files that match "+pattern, len(paths), 1)
	for _, path := range paths {
		Must(t, os.Remove(path))
	}
}

func TestTheChainGoesOnAcrossRestartsKeysAndMoves(t *testing.T) {
	id, newer := Identity(t, "old"), Identity(t, "new")
	dir, files := Chain(t, id, 2)
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(newer), Compression: filewriter.Gzip}, oneFlow)
	removeMatching(t, dir, ".chain.json")
	runOnce(t, dir, id)
	moved := t.TempDir()
	for _, path := range FlowFiles(t, dir) {
		MoveSigned(t, path, filepath.Join(moved, filepath.Base(path)))
	}
	runOnce(t, dir, id)
	report, _ := mustVerify(t, Trusting(id, newer), 1, 5, moved, dir)
	Equal(t, "chains", len(report.Chains), 1)
	Equal(t, "files", len(report.Files), len(files)+3)
	Equal(t, "LossUnknown after a clean stop", report.Files[4].LossUnknown, false)
}

func TestASecondProbeIsRefused(t *testing.T) {
	cfg := archive.Config{Dir: t.TempDir(), Signer: Signer(nil)}
	first, err := archive.Open(cfg)
	Must(t, err)
	_, err = archive.Open(cfg)
	Fails(t, err, "another probe is writing there")
	first.Close(nil, 0)
	second, err := archive.Open(cfg)
	Must(t, err)
	second.Close(nil, 0)
}

func TestADirectoryOfALaterFormatIsLeftAlone(t *testing.T) {
	dir := filepath.Dir(Write(t, ".chain.json", []byte(`{"flowprobe":99}`)))
	_, err := archive.Open(archive.Config{Dir: dir, Signer: Signer(nil)})
	Fails(t, err, "a later release wrote it")
}

func TestWhatIsPlantedInTheDirectoryIsNeitherFollowedNorWrittenTo(t *testing.T) {
	id := Identity(t, "probe")
	victim := Write(t, "victim", []byte("precious"))
	const falseState = `{"flowprobe":1,"chain":"x","last":{"position":18446744073709551615}}`
	namesThatTheProbeNeeds := []string{
		".chain.json", ".chain.journal", ".chain.ledger",
		".flows-20090213T233130Z-0000000003.marks", "flows-20090213T233130Z-0000000003.ipfix.p7s",
	}
	for kind, plant := range map[string]func(path string) error{
		"symbolic link": func(path string) error { return os.Symlink(victim, path) },
		"hard link":     func(path string) error { return os.Link(victim, path) },
		"pipe":          func(path string) error { return unix.Mkfifo(path, 0o600) },
		"false link":    func(path string) error { return os.WriteFile(path, []byte(falseState), 0o600) },
	} {
		dir, _ := Chain(t, id, 2)
		removeMatching(t, dir, ".chain.*")
		for _, name := range namesThatTheProbeNeeds {
			Must(t, plant(filepath.Join(dir, name)))
		}
		MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: time.Hour}, oneFlow)
		Equal(t, kind+": the other file", string(Read(t, victim)), "precious")
		removeMatching(t, dir, "*.p7s.unsigned")
		_, text := mustVerify(t, Trusting(id), 1, 3, dir)
		Contains(t, text, "the probe set aside 1 file")
	}
}

func TestRecordingGoesOnWhenTheOpenFileIsTakenAway(t *testing.T) {
	id := Identity(t, "probe")
	moveAll := func(dir, old string) (err error) {
		for _, path := range Glob(t, dir, "flows-*") {
			err = errors.Join(err, os.Rename(path, filepath.Join(old, filepath.Base(path))))
		}
		return err
	}
	for what, c := range map[string]struct {
		take func(dir, old string) error // leaves the sealed files in old
		lost uint64                      // records
	}{
		"moved":              {moveAll, 0},
		"with the directory": {unix.Rename, 0},
		"removed": {func(dir, old string) error {
			return errors.Join(os.CopyFS(old, os.DirFS(dir)), os.RemoveAll(dir))
		}, 0},
		"cut short": {func(dir, old string) error {
			return errors.Join(os.Truncate(Glob(t, dir, "*.part")[0], 100), moveAll(dir, old))
		}, 20},
		"moved and edited": {func(dir, old string) error {
			Tamper(t, Glob(t, dir, "*.part")[0])
			return moveAll(dir, old)
		}, 20},
	} {
		dir, old := t.TempDir(), t.TempDir()
		l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: time.Hour}, 0)
		Must(t, err)
		for batch := range 9 {
			if batch == 4 {
				Must(t, c.take(dir, old))
			}
			l.WriteBatch(10, 20*time.Second)
		}
		killed := CopyDirectory(t, dir)
		Must(t, l.Stop())
		report, _ := mustVerify(t, Trusting(id), 1, 3, old, dir)
		Equal(t, what+": lost by the summary", l.Report().Lost.Records, c.lost)
		Equal(t, what+": lost by the chain", report.Files[1].Period.LostRecords, c.lost)
		Equal(t, what+": stored + lost", uint64(len(Dump(t, old, dir)))+c.lost, l.Made)
		runOnce(t, killed, id)
		mustVerify(t, Trusting(id), 1, 4, old, killed)
	}
}

// stealingDisk removes the first flow file just before it would get its final name.
type stealingDisk struct {
	osfile.System
	done bool
}

func (d *stealingDisk) Rename(from, to string, replace bool) error {
	if filereader.IsFlowFile(to) && !d.done {
		d.done = os.Remove(from) == nil
	}
	return d.System.Rename(from, to, replace)
}

func TestAFileThatIsTakenWhileItIsSealedIsReportedAsLost(t *testing.T) {
	id := Identity(t, "probe")
	dir := t.TempDir()
	l, err := StartLive(t, archive.Config{Disk: &stealingDisk{}, Dir: dir, Signer: Signer(id)}, 0)
	Must(t, err)
	for range 3 {
		l.WriteBatch(10, time.Minute)
	}
	Must(t, l.Stop())
	report, _ := mustVerify(t, Trusting(id), 1, 2, dir)
	Equal(t, "lost by the summary", l.Report().Lost.Records, 10)
	Equal(t, "lost by the chain", report.Files[0].Period.LostRecords, 10)
	Equal(t, "stored", len(Dump(t, dir)), 20)
}

func TestRunsThatCouldStoreNothingAreReportedByTheNext(t *testing.T) {
	id := Identity(t, "probe")
	dir, _ := Chain(t, id, 1)
	for minute := range 2 {
		l, err := StartLive(t, archive.Config{Disk: fullDisk{}, Dir: dir, Signer: Signer(id)}, 10+minute)
		Must(t, err)
		l.WriteBatch(10, time.Second)
		Fails(t, l.Stop(), "no space left", "the next start")
	}
	runOnce(t, dir, id)
	report, _ := mustVerify(t, Trusting(id), 1, 3, dir)
	second := report.Files[slices.IndexFunc(report.Files, func(f *audit.File) bool { return f.Chain.Position == 2 })]
	Equal(t, "lost records", second.Period.LostRecords, 20)
	Equal(t, "LossUnknown", second.LossUnknown, false)
}

// fullDisk has room for no new file, and lets those that exist be overwritten.
type fullDisk struct{ osfile.System }

func (d fullDisk) Open(path string, flag int, mode fs.FileMode) (osfile.File, error) {
	if flag&os.O_CREATE != 0 {
		return nil, unix.ENOSPC
	}
	return d.System.Open(path, flag, mode)
}
