package ship

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	. "flowprobe/internal/lab/testenv"
)

func TestAPlantedRecordIsNeverWrittenThrough(t *testing.T) {
	const content = "a\nb"
	for name, c := range map[string]struct {
		plant func(victim, path string) error
		want  string
	}{
		"symbolic link": {os.Symlink, "0 a, 0 b"},
		"hard link":     {os.Link, "0 b"}, // the last line has no end
		"pipe":          {func(_, path string) error { return syscall.Mkfifo(path, 0o600) }, "0 a, 0 b"},
		"huge file": {func(_, path string) error {
			return errors.Join(os.WriteFile(path, []byte(content), 0o600), os.Truncate(path, 1<<36))
		}, "0 b"},
	} {
		synctest.Test(t, func(t *testing.T) {
			dir, victim := create(t, t.TempDir(), "a", "b"), Write(t, "victim", []byte(content))
			Must(t, errors.Join(c.plant(victim, dir+"/.shipped"), c.plant(victim, dir+"/.shipped.new")))
			Equal(t, name, shipAll(t, dir, "a", "b"), c.want)
			Equal(t, name+": the next run", shipAll(t, dir, "a", "b"), "")
			Equal(t, name+": the victim", string(Read(t, victim)), content)
		})
	}
}

func TestShippingOutlastsItsRecordAndItsDirectory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := create(t, t.TempDir(), "a")
		Must(t, os.Mkdir(dir+"/.shipped", 0o700))
		r := newRig(t, dir, succeed, "a")
		r.Start()
		synctest.Wait()
		Must(t, os.Remove(dir+"/.shipped"))
		r.seal("b")
		synctest.Wait()
		Equal(t, "once it can be written", string(Read(t, dir+"/.shipped")), "a\nb\n")
		Must(t, errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)))
		r.seal("c")
		Equal(t, "attempts", r.end(), "0 a, 0 b, 0 c")
		Equal(t, "in the new directory", string(Read(t, dir+"/.shipped")), "c\n")
	})
}

func TestShippingOutlastsAFullDisk(t *testing.T) {
	Root(t)
	log, dir := Log(t), t.TempDir()
	Must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=4k"))
	t.Cleanup(func() { Must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	Must(t, os.WriteFile(dir+"/ballast", make([]byte, 4096), 0o600))
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, create(t, dir, "a", "b"), succeed, "a", "b")
		r.Start()
		synctest.Wait()
		Must(t, os.Remove(dir+"/ballast"))
		Equal(t, "attempts", r.end(), "0 a, 0 b")
		Equal(t, "attempts of the next run", shipAll(t, dir, "a", "b"), "")
	})
	Contains(t, log.String(), "no space left")
}

func TestTheRecordIsCompactedDuringALongRun(t *testing.T) {
	r := &record{dir: create(t, t.TempDir(), "kept")}
	defer r.close()
	r.compact(func(string) bool { return false })
	r.add("kept")
	for i := 0; len(r.unwritten) <= compactionSlack; i++ {
		r.unwritten = fmt.Appendf(r.unwritten, "%0200d\n", i)
	}
	r.add("gone")
	Equal(t, "the record", string(Read(t, r.path())), "kept\n")
}

func TestOverlappingRunsKeepEachOthersNames(t *testing.T) {
	dir := create(t, t.TempDir(), "a", "b", "c")
	earlier, later := &record{dir: dir}, &record{dir: dir}
	for _, r := range []*record{earlier, later} {
		r.compact(func(string) bool { return true })
		defer r.close()
	}
	later.add("a")
	earlier.add("b")
	later.add("c")
	Equal(t, "the record", string(Read(t, dir+"/.shipped")), "a\nb\nc\n")
}

func FuzzReadNames(f *testing.F) {
	f.Add([]byte("a\n../b\n\nc"))
	f.Fuzz(func(t *testing.T, content []byte) {
		names, _ := readNames(bytes.NewReader(content), func(string) bool { return true })
		for name := range names {
			Contains(t, "\n"+string(content), "\n"+name+"\n")
			Equal(t, "a slash in "+name, strings.Contains(name, "/"), false)
		}
	})
}
