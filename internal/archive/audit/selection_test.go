package audit_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/signing/cms"
)

// retainedChain is Chain with retention on, which has deleted nothing yet.
func retainedChain(t *testing.T, id *cms.Identity, n int) (dir string, files []string) {
	dir = t.TempDir()
	cfg := archive.Config{Dir: dir, Signer: Signer(id), KeepFor: time.Hour}
	MeterDirectory(t, cfg, CaptureOf(time.Minute, NewFlows(n)...))
	return dir, FlowFiles(t, dir)
}

// shellGlob is Glob without the hidden files, which a shell's wildcard leaves out.
func shellGlob(t *testing.T, dir string, patterns ...string) (paths []string) {
	for _, pattern := range patterns {
		paths = append(paths, Glob(t, dir, pattern)...)
	}
	return slices.DeleteFunc(paths, func(path string) bool { return filepath.Base(path)[0] == '.' })
}

func put(t *testing.T, path string, content []byte) { Must(t, os.WriteFile(path, content, 0o600)) }

// verdict audits paths, and demands the verdict ok and these parts in the report's text, which it returns.
func verdict(t *testing.T, o *audit.Options, paths []string, ok bool, says ...string) string {
	t.Helper()
	o.HoldsRecords = fileset.HoldsRecords
	report, text := Verify(t, o, paths...)
	if report.OK != ok {
		t.Errorf("%v: got the verdict %v, want %v, in\n%s", paths, report.OK, ok, text)
	}
	Contains(t, text, says...)
	return text
}

func TestNoNameExcusesAPosition(t *testing.T) {
	id := Identity(t, "probe")
	_, otherChain := Chain(t, id, 5)
	// Each decoy stands in for the file at path, which has been removed. The wildcards below do not match it.
	for name, decoy := range map[string]func(path string, removed int, content []byte){
		"hidden": func(path string, _ int, _ []byte) { put(t, filepath.Dir(path)+"/.x.ipfix", nil) },
		"empty":  func(path string, _ int, _ []byte) { put(t, path+".gz", nil) },
		"of another chain": func(path string, removed int, _ []byte) {
			Equal(t, "name in the other chain", filepath.Base(otherChain[removed]), filepath.Base(path))
			CopySigned(t, otherChain[removed], path)
		},
		"the file under another name": func(path string, _ int, content []byte) {
			put(t, path+".gz", content)
			Sign(t, path+".gz", id)
		},
	} {
		for removed, want := range map[int]string{0: "position 1, at the start", 2: "position 3, between"} {
			t.Run(name+", "+want, func(t *testing.T) {
				dir, files := retainedChain(t, id, 5)
				content := Read(t, files[removed])
				RemoveSigned(t, files[removed])
				paths := shellGlob(t, dir, "*")
				decoy(files[removed], removed, content)
				o := Trusting(id)
				o.Excerpt = removed > 0
				verdict(t, o, paths, false, want)
			})
		}
	}
}

func TestAWildcardMayPickAPartOfAChain(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := retainedChain(t, id, 5)
	verdict(t, Trusting(id), shellGlob(t, dir, "*[345].ipfix*"), true, "VERIFIED: 3 files")
	excerpt := Trusting(id)
	excerpt.Excerpt = true
	verdict(t, excerpt, shellGlob(t, dir, "*[15].ipfix*"), true, "VERIFIED: 2 files")
	verdict(t, Trusting(id), shellGlob(t, dir, "*[15].ipfix*"), false, "positions 2 to 4, between")
	put(t, files[1]+".7.part", nil) // it does not make the later files part of the choice
	verdict(t, Trusting(id), shellGlob(t, dir, "*[12].ipfix*"), true, "VERIFIED: 2 files")
}

func TestWhateverAWildcardWouldReadFailsAndTheRestIsNamed(t *testing.T) {
	id := Identity(t, "probe")
	single, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	flows := func(path string) { put(t, path, Read(t, single)) }
	for name, c := range map[string]struct {
		make func(path string)
		ok   bool
	}{
		"a.IPFIX":     {flows, false},
		"a.ipfix.zst": {flows, false},
		"a.bak":       {flows, false},
		"signed.bak":  {func(path string) { CopySigned(t, single, path) }, false},
		"a.txt":       {func(path string) { put(t, path, []byte(`{"octetDeltaCount":5}`+"\n")) }, false},
		"pipe":        {func(path string) { Must(t, unix.Mkfifo(path, 0o600)) }, false},
		"link.part":   {func(path string) { Must(t, os.Symlink(filepath.Dir(single), path)) }, false},
		"notes.txt":   {func(path string) { put(t, path, []byte("Ask before you delete these.\n")) }, true},
		"empty":       {func(path string) { put(t, path, nil) }, true},
	} {
		for _, isTree := range []bool{false, true} {
			dir, files := Chain(t, id, 2)
			Must(t, os.Mkdir(filepath.Join(dir, "lost+found"), 0))
			for _, path := range files {
				if isTree {
					MoveSigned(t, path, filepath.Join(makeDirBeside(t, path, "2026/01"), filepath.Base(path)))
				}
			}
			c.make(filepath.Join(dir, name))
			verdict(t, Trusting(id), []string{dir}, c.ok, name)
			verdict(t, Trusting(id), shellGlob(t, dir, "*"), c.ok, name)
		}
	}
}

func TestOfTwoChainsOfOneLengthTheStateFileNamesTheDirectorys(t *testing.T) {
	id := Identity(t, "probe")
	for range 8 { // the ids are random
		dir, _ := Chain(t, id, 1)
		_, other := Chain(t, id, 1)
		CopySigned(t, other[0], dir+"/a.ipfix")
		CopySigned(t, other[0], dir+"/b.ipfix")
		verdict(t, Trusting(id), []string{dir}, false, "FAILED: 2 problems", "ok         "+dir+"/flows-")
	}
}

// setState rewrites the state file in dir, so that it counts the files up to position as sealed.
func setState(t *testing.T, dir string, position uint64) {
	var state struct {
		Chain string             `json:"chain"`
		Last  manifest.ChainLink `json:"last"`
	}
	path := filepath.Join(dir, manifest.StateName)
	Must(t, json.Unmarshal(Read(t, path), &state))
	state.Last.Position = position
	text, err := json.Marshal(state)
	Must(t, err)
	put(t, path, text)
}

func TestASignatureAheadOfItsFileIsANoteUntilTheStateCountsIt(t *testing.T) {
	id := Identity(t, "probe")
	for _, chain := range []func(*testing.T, *cms.Identity, int) (string, []string){Chain, collectorsChain} {
		dir, files := chain(t, id, 4)
		const alone = ": only its signature is there"
		check := func(ok bool, says string) {
			t.Helper()
			verdict(t, Trusting(id), []string{dir}, ok, says+alone)
			verdict(t, Trusting(id), shellGlob(t, dir, "*"), ok, says+alone)
		}
		Must(t, os.Remove(files[3]))
		check(false, "MISSING    "+files[3])
		setState(t, dir, 3)
		check(true, "note       "+files[3])
		setState(t, dir, 1) // a copy takes the state file long before the others
		check(true, "note       "+files[3])
		RemoveSigned(t, files[2])
		check(false, "MISSING    "+files[3])
		Must(t, os.Rename(files[3]+".p7s", files[2]+".p7s"))
		check(true, "note       "+files[2])
		Must(t, os.Remove(filepath.Join(dir, manifest.StateName)))
		check(false, "MISSING    "+files[2])
	}
}

func TestASignedQuarantinedFileIsCheckedLikeAnyOther(t *testing.T) {
	id := Identity(t, "probe")
	for _, suffix := range []string{".7.part.rest", ".unsigned"} {
		dir, files := Chain(t, id, 2)
		path := files[1] + suffix
		put(t, path, Read(t, files[1]))
		Sign(t, path, Identity(t, "stranger"))
		for _, paths := range [][]string{{dir}, shellGlob(t, dir, "*"), shellGlob(t, dir, "*2.ipfix*")} {
			text := verdict(t, Trusting(id), paths, false, "FOREIGN    "+path, "FAILED: 1 problem")
			Equal(t, "has a note", strings.Contains(text, "note "), false)
		}
		Must(t, os.Remove(path))
		verdict(t, Trusting(id), []string{dir}, false, path+": only its signature")
	}
}
