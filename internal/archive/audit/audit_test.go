package audit_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/archive"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

func linkOf(t *testing.T, text string) (links manifest.ChainLinks) {
	for link := range strings.FieldsSeq(text) {
		Must(t, links.Set(link))
	}
	return links
}

func loggedLink(t *testing.T, position int, path string) string {
	return fmt.Sprintf("%d:%x", position, sha256.Sum256(Read(t, path)))
}

// folder returns a folder beside a file.
func folder(t *testing.T, beside, name string) string {
	dir := filepath.Join(filepath.Dir(beside), name)
	Must(t, os.MkdirAll(dir, 0o700))
	return dir
}

func TestEachKindOfTamperingIsNamed(t *testing.T) {
	id, stranger := Identity(t, "probe"), Identity(t, "stranger")
	_, others := Chain(t, id, 5)
	alone, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	rewrite := func(path string, signer *cms.Identity) {
		Must(t, os.WriteFile(path, bytes.Replace(Read(t, path), []byte{192, 0, 2, 2}, []byte{192, 0, 2, 3}, 1), 0o600))
		Sign(t, path, signer)
	}
	for want, tamper := range map[string]func(files []string){
		`MISSING .*: position 3, between`:                           func(f []string) { RemoveSigned(t, f[2]) },
		`MISSING .*: positions 2 to 3, between`:                     func(f []string) { RemoveSigned(t, f[1]); RemoveSigned(t, f[2]) },
		`MISSING .*5.ipfix: only its signature.*not the signed one`: func(f []string) { Must(t, errors.Join(os.Remove(f[4]), os.WriteFile(f[4]+".7.part", nil, 0o600))) },
		`MISSING .*5.ipfix: the folder's state says`:                func(f []string) { RemoveSigned(t, f[4]); Must(t, os.WriteFile(f[4]+".7.part", nil, 0o600)) },
		`FOREIGN .*/sub/a.ipfix: it is part of no chain`:            func(f []string) { CopySigned(t, alone, folder(t, f[0], "sub")+"/a.ipfix") },
		`FOREIGN .*/b/a.ipfix: it is part of no chain`: func(f []string) {
			for _, path := range f {
				MoveSigned(t, path, filepath.Join(folder(t, path, "a"), filepath.Base(path)))
			}
			CopySigned(t, alone, folder(t, f[0], "b")+"/a.ipfix")
		},
		`UNREADABLE .*/a.ipfix: it is not a regular file`:                       func(f []string) { Must(t, unix.Mkfifo(filepath.Dir(f[0])+"/a.ipfix", 0o600)) },
		`UNREADABLE .*3.ipfix: .* not a regular file`:                           func(f []string) { Must(t, errors.Join(os.Remove(f[2]+".p7s"), unix.Mkfifo(f[2]+".p7s", 0o600))) },
		`UNREADABLE .*3.ipfix: the signature is damaged`:                        func(f []string) { Must(t, os.Truncate(f[2]+".p7s", 100)) },
		`UNSIGNED .*3.ipfix.gz: it was compressed after it was signed \(gunzip`: func(f []string) { Must(t, exec.Command("gzip", f[2]).Run()) },
		`UNSIGNED .*3.ipfix.gz: it and its signature were compressed`:           func(f []string) { Must(t, exec.Command("gzip", f[2], f[2]+".p7s").Run()) },
		`MISSING .*5.ipfix: only its signature`:                                 func(f []string) { Must(t, os.Remove(f[4])) },
		`UNSIGNED .*3.ipfix`:                                                    func(f []string) { Must(t, os.Remove(f[2]+".p7s")) },
		`ALTERED .*3.ipfix: the file was altered`:                               func(f []string) { Must(t, os.WriteFile(f[2], append(Read(t, f[2]), 0), 0o600)) },
		`ALTERED .*3.ipfix: it is not the file that`:                            func(f []string) { rewrite(f[2], id) },
		`FOREIGN .*3.ipfix: the signer is not trusted`:                          func(f []string) { rewrite(f[2], stranger) },
		`RENAMED .*x.ipfix: it was signed as .*3.ipfix`:                         func(f []string) { MoveSigned(t, f[2], f[2]+"x.ipfix") },
		`REPEATED .*/a.ipfix: position 3 is taken by`:                           func(f []string) { CopySigned(t, f[2], filepath.Dir(f[2])+"/a.ipfix") },
		`FOREIGN .*/a.ipfix: it is part of no chain`:                            func(f []string) { CopySigned(t, alone, filepath.Dir(f[2])+"/a.ipfix") },
		`(?s)FOREIGN .*3.ipfix: it is part of chain.*position 3, b`:             func(f []string) { CopySigned(t, others[2], f[2]) },
		`(?s)RENAMED .*2.ipfix: it was signed as .*3.ipfix.*RENAMED`: func(f []string) {
			MoveSigned(t, f[1], f[1]+"x")
			MoveSigned(t, f[2], f[1])
			MoveSigned(t, f[1]+"x", f[2])
		},
	} {
		dir, files := Chain(t, id, 5)
		tamper(files)
		report, text := Verify(t, Trusting(id), dir)
		Equal(t, want+": verified", report.OK, false)
		Contains(t, text, fmt.Sprint("FAILED: ", 1+strings.Count(want, "(?s)"), " problem"))
		if !regexp.MustCompile(want).MatchString(text) {
			t.Errorf("no %s in\n%s", want, text)
		}
	}
}

func TestLossAtTheEndsShowsAgainstKnownLinks(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 4)
	first, last := loggedLink(t, 1, files[0]), loggedLink(t, 4, files[3])
	check := func(first, last string, ok bool, says ...string) {
		t.Helper()
		o := Trusting(id)
		o.First, o.Last = linkOf(t, first), linkOf(t, last)
		report, text := Verify(t, o, dir)
		Equal(t, "verified", report.OK, ok)
		Contains(t, text, says...)
	}
	check(first, last, true)
	check("", "4"+first[1:], false, "it is not the expected")
	check("2"+first[1:]+" "+first, "", false, "2.ipfix: it is not the expected")
	check("", "5 "+last, false, "position 5, at the end")
	RemoveSigned(t, files[0])
	RemoveSigned(t, files[3])
	check("1 2", "", false, "position 1, at the start")
	check("7", "1", false, "position 7, which was expected", "position 1, which was expected")
	check("", "", true, "first 2:", "last  3:", "Earlier files were not seen")
	check(first, last, false, "position 1, at the start", "position 4, at the end")
	check("", last[2:], false, "no file has the digest")
}

func TestEachFaultOfASignatureIsNamed(t *testing.T) {
	id, namesake := Identity(t, "probe"), Identity(t, "probe")
	change := func(suffix string, f func([]byte) []byte) func(string) {
		return func(flows string) { Must(t, os.WriteFile(flows+suffix, f(Read(t, flows+suffix)), 0o600)) }
	}
	flipLast := func(b []byte) []byte { b[len(b)-1] ^= 1; return b }
	for cause, tamper := range map[string]func(string){
		"the file was altered":         change("", flipLast),
		"cut short":                    change("", func(b []byte) []byte { return b[:len(b)-10] }),
		"does not match the signer":    change(".p7s", flipLast),
		"signature is damaged":         change(".p7s", func(b []byte) []byte { return b[:100] }),
		"the signature is missing":     func(flows string) { Must(t, os.Remove(flows+".p7s")) },
		"does not lead to a trusted o": func(flows string) { Sign(t, flows, namesake) },
	} {
		flows, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(8)...), id)
		tamper(flows)
		report, text := Verify(t, Trusting(id), filepath.Dir(flows))
		Equal(t, cause+": verified", report.OK, false)
		Contains(t, text, "FAILED: 1 problem", flows, cause)
	}
}

func TestAFolderThatRotatesRaisesNoAlarm(t *testing.T) {
	id, dir := Identity(t, "probe"), faultdisk.TempDir(t)
	l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 24 << 10}, 0)
	Must(t, err)
	rotate := func(files int) {
		for range files {
			l.Make(1, time.Minute)
		}
	}
	rotate(10)
	for opens := 1; opens < 16; opens++ {
		o := Trusting(id)
		o.Disk = &busyDisk{opens: opens, meanwhile: func() { rotate(1 + opens%5) }}
		report, text := Verify(t, o, [][]string{{dir}, Glob(t, dir, "flows*")}[opens%2]...)
		Equal(t, text, report.OK, true)
	}
	Must(t, l.Stop())
}

// busyDisk lets a probe work, once, before so many files are opened.
type busyDisk struct {
	osfile.System
	mu        sync.Mutex
	opens     int
	meanwhile func()
}

func (d *busyDisk) Open(path string, flag int, mode fs.FileMode) (osfile.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.opens--
	if d.opens == 0 {
		d.meanwhile()
	}
	return d.System.Open(path, flag, mode)
}

func TestAFileThatIsBeingSealedIsNoProblem(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 2)
	Must(t, os.Rename(files[1], files[1]+".7.part"))
	for _, paths := range [][]string{{dir}, Glob(t, dir, "flows*")} {
		_, text := Verify(t, Trusting(id), paths...)
		Contains(t, text, "note ", "2.ipfix.7.part: it is not sealed", "VERIFIED: 1 file")
	}
}
