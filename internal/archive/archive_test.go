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

// verified demands a whole chain from first, unless that is 0, to last in the folders.
func verified(t *testing.T, o *audit.Options, first, last uint64, dirs ...string) (*audit.Report, string) {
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

// restart adds a file of one flow.
func restart(t *testing.T, dir string, id *cms.Identity) {
	t.Helper()
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, CaptureOf(0, NewFlows(1)...))
}

func remove(t *testing.T, dir, pattern string) {
	t.Helper()
	paths := Glob(t, dir, pattern)
	Equal(t, "there is "+pattern, len(paths) > 0, true)
	for _, path := range paths {
		Must(t, os.Remove(path))
	}
}

func TestTheChainGoesOnAcrossRestartsKeysAndMoves(t *testing.T) {
	id, newer := Identity(t, "old"), Identity(t, "new")
	dir, files := Chain(t, id, 2)
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(newer), Compression: filewriter.Gzip}, oneFlow)
	remove(t, dir, ".chain.json")
	restart(t, dir, id)
	moved := t.TempDir()
	for _, path := range FlowFiles(t, dir) {
		MoveSigned(t, path, filepath.Join(moved, filepath.Base(path)))
	}
	restart(t, dir, id)
	report, _ := verified(t, Trusting(id, newer), 1, 5, moved, dir)
	Equal(t, "chains and files", [2]int{len(report.Chains), len(report.Files)}, [2]int{1, len(files) + 3})
	Equal(t, "a clean stop leaves no loss unknown", report.Files[4].LossUnknown, false)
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

func TestAFolderOfALaterFormatIsLeftAlone(t *testing.T) {
	_, err := archive.Open(archive.Config{Dir: filepath.Dir(Write(t, ".chain.json", []byte(`{"flowprobe":99}`))), Signer: Signer(nil)})
	Fails(t, err, "a later release wrote it")
}

func TestWhatIsPlantedInTheFolderIsNeitherFollowedNorWrittenTo(t *testing.T) {
	id, victim := Identity(t, "probe"), Write(t, "victim", []byte("precious"))
	for kind, plant := range map[string]func(path string) error{
		"symbolic link": func(path string) error { return os.Symlink(victim, path) },
		"hard link":     func(path string) error { return os.Link(victim, path) },
		"pipe":          func(path string) error { return unix.Mkfifo(path, 0o600) },
		"false link": func(path string) error {
			return os.WriteFile(path, []byte(`{"flowprobe":1,"chain":"x","last":{"position":18446744073709551615}}`), 0o600)
		},
	} {
		dir, _ := Chain(t, id, 2)
		remove(t, dir, ".chain.*")
		for _, name := range []string{".chain.json", ".chain.journal", ".chain.ledger", ".flows-20090213T233130Z-0000000003.marks", "flows-20090213T233130Z-0000000003.ipfix.p7s"} {
			Must(t, plant(filepath.Join(dir, name)))
		}
		MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: time.Hour}, oneFlow)
		Equal(t, kind+": the other file", string(Read(t, victim)), "precious")
		remove(t, dir, "*.p7s.unsigned")
		_, text := verified(t, Trusting(id), 1, 3, dir)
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
		take func(dir, old string) error
		lost uint64
	}{
		"moved":           {moveAll, 0},
		"with the folder": {unix.Rename, 0},
		"removed":         {func(dir, old string) error { return errors.Join(os.CopyFS(old, os.DirFS(dir)), os.RemoveAll(dir)) }, 0},
		"cut short": {func(dir, old string) error {
			return errors.Join(os.Truncate(Glob(t, dir, "*.part")[0], 100), moveAll(dir, old))
		}, 20},
		"moved and edited": {func(dir, old string) error { Edit(t, Glob(t, dir, "*.part")[0]); return moveAll(dir, old) }, 20},
	} {
		dir, old := t.TempDir(), t.TempDir()
		l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id), KeepFor: time.Hour}, 0)
		Must(t, err)
		for batch := range 9 {
			if batch == 4 {
				Must(t, c.take(dir, old))
			}
			l.Make(10, 20*time.Second)
		}
		killed := CopyDirectory(t, dir)
		Must(t, l.Stop())
		report, _ := verified(t, Trusting(id), 1, 3, old, dir)
		Equal(t, what+": lost by the summary and by the chain", [2]uint64{l.Report().Lost.Records, report.Files[1].Period.LostRecords}, [2]uint64{c.lost, c.lost})
		Equal(t, what+": stored + lost", uint64(len(Dump(t, old, dir)))+c.lost, l.Made)
		restart(t, killed, id)
		verified(t, Trusting(id), 1, 4, old, killed)
	}
}

// thief takes the open file away when it is about to get its name.
type thief struct {
	osfile.System
	done bool
}

func (d *thief) Rename(from, to string, replace bool) error {
	if filereader.IsFlowFile(to) && !d.done {
		d.done = os.Remove(from) == nil
	}
	return d.System.Rename(from, to, replace)
}

func TestAFileThatIsTakenWhileItIsSealedIsStatedAsLost(t *testing.T) {
	id, dir := Identity(t, "probe"), t.TempDir()
	l, err := StartLive(t, archive.Config{Disk: &thief{}, Dir: dir, Signer: Signer(id)}, 0)
	Must(t, err)
	for range 3 {
		l.Make(10, time.Minute)
	}
	Must(t, l.Stop())
	report, _ := verified(t, Trusting(id), 1, 2, dir)
	Equal(t, "lost by the summary and by the chain, and stored", [3]uint64{l.Report().Lost.Records, report.Files[0].Period.LostRecords, uint64(len(Dump(t, dir)))}, [3]uint64{10, 10, 20})
}

func TestRunsThatCouldStoreNothingAreStatedByTheNext(t *testing.T) {
	id := Identity(t, "probe")
	dir, _ := Chain(t, id, 1)
	for minute := range 2 {
		l, err := StartLive(t, archive.Config{Disk: fullDisk{}, Dir: dir, Signer: Signer(id)}, 10+minute)
		Must(t, err)
		l.Make(10, time.Second)
		Fails(t, l.Stop(), "no space left", "the next start")
	}
	restart(t, dir, id)
	report, _ := verified(t, Trusting(id), 1, 3, dir)
	stating := report.Files[slices.IndexFunc(report.Files, func(f *audit.File) bool { return f.Chain.Position == 2 })]
	Equal(t, "lost", stating.Period.LostRecords, 20)
	Equal(t, "unknown", stating.LossUnknown, false)
}

// fullDisk has room for no new file, and lets those that exist be overwritten.
type fullDisk struct{ osfile.System }

func (d fullDisk) Open(path string, flag int, mode fs.FileMode) (osfile.File, error) {
	if flag&os.O_CREATE != 0 {
		return nil, unix.ENOSPC
	}
	return d.System.Open(path, flag, mode)
}
