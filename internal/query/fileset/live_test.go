package fileset_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

// chosen returns a Set that has chosen from paths.
func chosen(t *testing.T, set *fileset.Set, paths ...string) *fileset.Set {
	t.Helper()
	set.Source = &source.Source{}
	Must(t, set.Choose(paths))
	t.Cleanup(set.Close)
	return set
}

// distinctFlows reads a Set, and returns the number of its flows. It fails for damage and for a repeated source port.
func distinctFlows(t *testing.T, set *fileset.Set) int {
	t.Helper()
	ports := map[uint16]bool{}
	Must(t, set.Read(func(r *ipfix.Record, viewOf view.Lazy) error {
		if !r.Template.IsOptions() {
			Equal(t, fmt.Sprint("port ", viewOf().SrcPort, " is repeated"), ports[viewOf().SrcPort], false)
			ports[viewOf().SrcPort] = true
		}
		return nil
	}))
	Equal(t, "damaged", set.Damaged(), false)
	return len(ports)
}

// crashed returns a directory with 20 sealed flows and 10 in its open file, and the path of that file.
func crashed(t *testing.T, store archive.Config) (dir, open string) {
	dir = Crashed(t, store, 2)
	return dir, Glob(t, dir, "*.part")[0]
}

func TestAnOpenFileCountsOnceThroughItsRecovery(t *testing.T) {
	for _, compression := range []filewriter.Compression{filewriter.None, filewriter.Gzip, filewriter.Bzip2} {
		for _, store := range []archive.Config{{Signer: Signer(Identity(t, "a"))}, {Signer: Signer(nil)}} {
			store.Compression = compression
			dir, open := crashed(t, store)
			original, matched := Read(t, open), Glob(t, dir, "[^.]*")
			check := func(when string, paths ...string) {
				t.Helper()
				Equal(t, fmt.Sprint(compression, " ", when), distinctFlows(t, chosen(t, &fileset.Set{}, paths...)), 30)
			}
			check("directory", dir)
			check("wildcard", matched...)
			copied := strings.Replace(open, fmt.Sprint(".", os.Getpid(), "."), ".1.", 1)
			Must(t, os.WriteFile(copied, original[:len(original)-20], 0o600))
			check("beside a shorter copy", dir)
			Must(t, os.Remove(copied))

			early := chosen(t, &fileset.Set{}, dir)
			store.Dir = dir
			live, err := StartLive(t, store, 10)
			Must(t, err)
			live.WriteBatch(0, time.Second)
			Must(t, live.Stop())
			Equal(t, "open files", len(Glob(t, dir, "*.part")), 0)
			Equal(t, "chosen before the recovery", distinctFlows(t, early), 30)
			check("wildcard from before the recovery", matched...)
			Must(t, os.WriteFile(open, original, 0o600))
			check("beside its sealed copy", dir)
		}
	}
}

func TestEachReadingOfALiveDirectoryGivesTheSameFlows(t *testing.T) {
	dir := t.TempDir()
	live, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(nil)}, 0)
	Must(t, err)
	for range 4 {
		live.WriteBatch(5, 30*time.Second)
	}
	set := chosen(t, &fileset.Set{}, dir)
	Equal(t, "at first", distinctFlows(t, set), 20)
	live.WriteBatch(5, time.Second)
	Must(t, live.Stop())
	Must(t, os.RemoveAll(dir))
	Equal(t, "after a seal and retention", distinctFlows(t, set), 20)
}

func TestWhatIsLeftOutIsNamed(t *testing.T) {
	id := Identity(t, "a")
	dir, open := crashed(t, archive.Config{Signer: Signer(id)})
	for _, set := range []*fileset.Set{{IsToBeSigned: true}, {Anchors: Trusting(id).Anchors}} {
		log := Log(t)
		Equal(t, "sealed flows", distinctFlows(t, chosen(t, set, dir)), 20)
		Contains(t, log.String(), "left out", open)
	}
	Equal(t, "named alone, to be signed", distinctFlows(t, chosen(t, &fileset.Set{IsToBeSigned: true}, open)), 10)

	dir, open = crashed(t, archive.Config{Signer: Signer(nil)})
	headless := MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 0006 ffff")
	others := map[string][]byte{
		open + ".rest": Read(t, open),
		filepath.Join(dir, fmt.Sprint("day.ipfix.", os.Getpid(), ".part")):   headless,
		filepath.Join(dir, "flows-20260131T135500Z-0000000009.ipfix.7.part"): headless,
	}
	for path, content := range others {
		Must(t, os.WriteFile(path, content, 0o600))
	}
	for _, paths := range [][]string{{dir}, Glob(t, dir, "[^.]*")} {
		log := Log(t)
		Equal(t, "flows", distinctFlows(t, chosen(t, &fileset.Set{}, paths...)), 30)
		for path := range others {
			Contains(t, log.String(), path)
			AtLeast(t, path+" alone", distinctFlows(t, chosen(t, &fileset.Set{}, path)), 1)
		}
	}
}
