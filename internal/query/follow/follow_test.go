package follow_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/follow"
	"flowprobe/internal/query/source"
)

// watcher is a Follower that keeps the source port of each flow.
type watcher struct {
	follow.Follower
	t     *testing.T
	ports []int
}

func newWatcher(t *testing.T) *watcher {
	w := &watcher{t: t}
	w.Files = &fileset.Set{Source: &source.Source{}}
	w.OnPause = func() error { return nil }
	w.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		if !r.Template.IsOptions() {
			w.ports = append(w.ports, int(viewOf().SrcPort))
		}
		return nil
	}
	t.Cleanup(w.Close)
	return w
}

// gets polls until the watcher has the n ports from first on, and no others. It then forgets them.
func (w *watcher) gets(first, n int) {
	w.t.Helper()
	HoldsSoon(func() bool { return w.Poll() != nil || len(w.ports) >= n })
	var want []int
	for i := range n {
		want = append(want, first+i)
	}
	EqualSlices(w.t, "ports", w.ports, want)
	Equal(w.t, "damaged", w.Files.Damaged(), false)
	w.ports = nil
}

func startLive(t *testing.T, store archive.Config, minute int) *Live {
	live, err := StartLive(t, store, minute)
	Must(t, err)
	return live
}

func TestEachRecordComesOnceAcrossRotationRemovalAndRestart(t *testing.T) {
	for _, compression := range []filewriter.Compression{filewriter.None, filewriter.Gzip, filewriter.Bzip2} {
		dir := filepath.Join(t.TempDir(), "absent")
		store := archive.Config{Dir: dir, Signer: Signer(Identity(t, "a")), Compression: compression}
		w := newWatcher(t)
		Must(t, w.Start([]string{dir}))
		live := startLive(t, store, 0)
		for i := range 5 {
			live.WriteBatch(5, 30*time.Second)
			w.gets(5*i, 5)
		}
		for range 6 { // whole files come and are sealed between two polls
			live.WriteBatch(5, 30*time.Second)
		}
		w.gets(25, 30)
		Must(t, os.Remove(Glob(t, dir, "*.part")[0])) // the probe restores it, as another inode
		live.WriteBatch(5, 30*time.Second)
		w.gets(55, 5)
		Must(t, live.Stop())
		live = startLive(t, store, 10)
		live.WriteBatch(3, time.Second)
		w.gets(10000, 3)
		Must(t, live.Stop())
		Equal(t, "failed", w.HasFailed(), false)
	}
}

func TestARecoveredFileIsNotRepeated(t *testing.T) {
	store := archive.Config{Signer: Signer(Identity(t, "a")), Compression: filewriter.Gzip}
	store.Dir = Crashed(t, store, 2)
	w := newWatcher(t)
	w.Backlog = 13
	Must(t, w.Start(Glob(t, store.Dir, "[^.]*")))
	w.gets(17, 13)
	live := startLive(t, store, 10)
	live.WriteBatch(3, time.Second)
	w.gets(10000, 3)
	Must(t, live.Stop())
}

func TestFromStartsWithAllSinceThen(t *testing.T) {
	w := newWatcher(t)
	w.Files.From = time.Unix(1, 0)
	Must(t, w.Start([]string{Crashed(t, archive.Config{Signer: Signer(nil)}, 4)}))
	w.gets(0, 50)
}

func TestUnderAnchorsOnlyVerifiedFilesAreRead(t *testing.T) {
	id := Identity(t, "a")
	_, files := Chain(t, id, 5)
	dir := t.TempDir()
	add := func(i int) { CopySigned(t, files[i], filepath.Join(dir, filepath.Base(files[i]))) }
	log := Log(t)
	w := newWatcher(t)
	w.Files.Anchors = Trusting(id).Anchors
	Must(t, w.Start([]string{dir}))
	Must(t, os.WriteFile(filepath.Join(dir, filepath.Base(files[4])+".7.part"), Read(t, files[4]), 0o600))
	add(0)
	add(1)
	Eventually(t, "two files are read", func() bool { return w.Poll() == nil && len(w.ports) > 0 })
	Equal(t, "failed", w.HasFailed(), false)
	w.ports = nil
	Tamper(t, files[3])
	add(3)
	Eventually(t, "a file fails", func() bool { return w.Poll() == nil && w.HasFailed() })
	Contains(t, log.String(), "positions 3 to 3, 1 went away", filepath.Base(files[3])+": refused")
	Equal(t, "flows of the forged file and the open one", len(w.ports), 0)
}

func TestAGrowingFileIsFollowedInAnyFormat(t *testing.T) {
	for name, record := range map[string]func(port int) []byte{
		"JSON": func(port int) []byte { return fmt.Appendf(nil, "{\"sourceTransportPort\":%d}\n", port) },
		"IPFIX": func(port int) []byte {
			return MessageOf(0, fmt.Sprintf("0002 000c 0100 0001 0007 0002  0100 0006 %04x", port))
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := Write(t, "growing", slices.Concat(record(1), record(2), record(3)[:20]))
			w := newWatcher(t)
			w.Backlog = 1
			Must(t, w.Start([]string{path}))
			w.gets(2, 1)
			f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
			Must(t, err)
			_, err = f.Write(record(3)[20:])
			Must(t, err)
			Must(t, f.Close())
			w.gets(3, 1)
			Must(t, os.WriteFile(path, record(9), 0o600))
			w.gets(9, 1)
		})
	}
}
