package ship

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	. "flowprobe/internal/lab/testenv"
)

// rig is a Queue whose program is a function. Its tests run on synctest's clock.
type rig struct {
	*Queue
	t   *testing.T
	dir string

	callsMu sync.Mutex
	calls   []string // for each attempt, the second since the start and the names of the arguments
}

// newRig returns a Queue that has resumed dir with the named files, and has not been started.
func newRig(t *testing.T, dir string, program func(context.Context) error, names ...string) *rig {
	r := &rig{Queue: NewQueue(&Program{}, nil), t: t, dir: dir}
	began := time.Now()
	r.run = func(ctx context.Context, paths []string) error {
		r.callsMu.Lock()
		arguments := strings.ReplaceAll(strings.Join(paths, " "), dir+"/", "")
		r.calls = append(r.calls, fmt.Sprintf("%.0f %s", time.Since(began).Seconds(), arguments))
		r.callsMu.Unlock()
		return program(ctx)
	}
	r.Resume(dir, names)
	return r
}

func succeed(context.Context) error { return nil }
func fail(context.Context) error    { return errors.New("no route") }
func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// create makes empty files in dir, and returns dir.
func create(t *testing.T, dir string, names ...string) string {
	for _, name := range names {
		Must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	return dir
}

// seal creates and adds the named files.
func (r *rig) seal(names ...string) {
	for _, name := range names {
		r.Add(filepath.Join(create(r.t, r.dir, name), name))
	}
}

// end closes the queue without hurry, and returns the attempts.
func (r *rig) end() string {
	r.Close(r.t.Context(), false)
	return strings.Join(r.calls, ", ")
}

// shipAll resumes dir with a program that succeeds, and returns the attempts.
func shipAll(t *testing.T, dir string, names ...string) string {
	r := newRig(t, dir, succeed, names...)
	r.Start()
	return r.end()
}

func TestFilesAreShippedInOrderAndOnceAcrossRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, failures := create(t, t.TempDir(), "a", "a.p7s", "a.tsr", "b"), 0
		r := newRig(t, dir, func(ctx context.Context) error {
			if failures++; failures <= 3 {
				return fail(ctx)
			}
			return nil
		}, "a", "b")
		r.Add(dir + "/b")
		r.seal("c")
		r.Start()
		synctest.Wait()
		Equal(t, "c waits", r.IsWaiting(dir+"/c"), true)
		EqualSlices(t, "problems", r.Stats().Problems(), []string{"shipping is failing: no route"})
		time.Sleep(time.Minute)
		r.Add(dir + "/a")
		Equal(t, "attempts", r.end(), "0 a a.p7s a.tsr, 1 a a.p7s a.tsr, 3 a a.p7s a.tsr, 7 a a.p7s a.tsr, 7 b, 7 c")
		Equal(t, "counts", *r.Stats(), Stats{Shipped: 3, Failures: 3})
		Equal(t, "c waits", r.IsWaiting(dir+"/c"), false)

		r = newRig(t, create(t, dir, "d"), succeed, "b", "c", "d")
		r.Add(dir + "/b")
		Must(t, os.WriteFile(dir+"/c", []byte("another file under the same name"), 0o600))
		r.Add(dir + "/c")
		r.Start()
		Equal(t, "attempts of the next run", r.end(), "0 d, 0 c")
		Equal(t, "the record", string(Read(t, dir+"/.shipped")), "b\nc\nd\nc\n")
	})
}

func TestCloseGivesUpOnlyWhenItSays(t *testing.T) {
	slow := func(context.Context) error {
		time.Sleep(5 * time.Minute)
		return nil
	}
	for name, c := range map[string]struct {
		program       func(context.Context) error
		hurried       bool
		signal, takes time.Duration
		left          uint64
	}{
		"failing":             {fail, false, time.Hour, time.Minute, 2},
		"slow":                {slow, false, time.Hour, 8 * time.Minute, 0},
		"hanging, signalled":  {hang, false, 20 * time.Minute, 20 * time.Minute, 2},
		"hanging, in a hurry": {hang, true, time.Hour, 10 * time.Second, 2},
		"failing, in a hurry": {fail, true, time.Hour, 10 * time.Second, 2},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, t.TempDir(), c.program)
			r.seal("a", "b")
			r.Start()
			time.Sleep(2 * time.Minute)
			Equal(t, name+": age", r.Stats().OldestAge, 2*time.Minute)
			ctx, cancel := context.WithTimeout(t.Context(), c.signal)
			defer cancel()
			began := time.Now()
			r.Close(ctx, c.hurried)
			Equal(t, name+": time", time.Since(began), c.takes)
			Equal(t, name+": files left", r.Stats().Waiting, c.left)
		})
	}
}

func TestAFileWaitsBrieflyForItsToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, t.TempDir(), succeed)
		r.awaitsToken = func(path string) bool {
			_, err := os.Stat(path + ".tsr")
			return err != nil
		}
		r.seal("a", "b", "c")
		r.Start()
		time.Sleep(3 * time.Second)
		create(t, r.dir, "a.tsr")
		Equal(t, "attempts", r.end(), "3 a a.tsr, 10 b, 10 c")
	})
}

func TestOnlyRegularFilesThatAreStillThereAreShipped(t *testing.T) {
	log := Log(t)
	synctest.Test(t, func(t *testing.T) {
		dir := create(t, t.TempDir(), "a", "deleted")
		Must(t, errors.Join(os.Symlink("a", dir+"/link"), os.Symlink("a", dir+"/a.p7s"),
			syscall.Mkfifo(dir+"/pipe", 0o600), os.Mkdir(dir+"/a.tsr", 0o700)))
		r := newRig(t, dir, succeed, "deleted", "link", "pipe", "moved", "a", "deleted-early")
		r.Deleted(dir + "/deleted")
		r.Start()
		synctest.Wait()
		r.Deleted(dir + "/deleted-early")
		r.Deleted(dir + "/a")
		Equal(t, "attempts", r.end(), "0 a")
		Equal(t, "summary", r.Stats().Describe(), "1 file, 0 waiting, 3 moved away, 2 deleted unshipped")
	})
	Equal(t, "warnings", strings.Count(log.String(), "retention has deleted"), 2)
}

func TestAFullQueueLeavesFilesToTheNextStart(t *testing.T) {
	q := NewQueue(&Program{}, nil)
	for i := range maxQueued + 1 {
		q.Add(fmt.Sprint(i))
	}
	Equal(t, "queued", q.waiting.Len(), maxQueued)
	Equal(t, "waiting", q.Stats().Waiting, maxQueued+1)
	Equal(t, "the last file waits", q.IsWaiting(fmt.Sprint(maxQueued)), true)
	Contains(t, fmt.Sprint(q.Stats().Problems()), "no room for 1 file")
}
