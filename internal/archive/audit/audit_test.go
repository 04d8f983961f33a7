package audit_test

import (
	"bytes"
	"crypto/sha256"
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

// parseLinks parses chain links that are separated by spaces, as --first and --last take them.
func parseLinks(t *testing.T, text string) (links manifest.ChainLinks) {
	for link := range strings.FieldsSeq(text) {
		Must(t, links.Set(link))
	}
	return links
}

// loggedLink returns the link of the file at path, as the probe logs it.
func loggedLink(t *testing.T, position int, path string) string {
	return fmt.Sprintf("%d:%x", position, sha256.Sum256(Read(t, path)))
}

// makeDirBeside creates a directory of that name beside a file, and returns its path.
func makeDirBeside(t *testing.T, file, name string) string {
	dir := filepath.Join(filepath.Dir(file), name)
	Must(t, os.MkdirAll(dir, 0o700))
	return dir
}

func TestEachKindOfTamperingIsNamed(t *testing.T) {
	id, stranger := Identity(t, "probe"), Identity(t, "stranger")
	_, otherChain := Chain(t, id, 5)
	unchained, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	editAndSign := func(path string, signer *cms.Identity) {
		edited := bytes.Replace(Read(t, path), []byte{192, 0, 2, 2}, []byte{192, 0, 2, 3}, 1)
		Must(t, os.WriteFile(path, edited, 0o600))
		Sign(t, path, signer)
	}
	for _, c := range []struct {
		want     string // a pattern for the report's text
		problems int
		tamper   func(f []string) // gets the chain's five files
	}{
		{`MISSING .*: position 3, between`, 1, func(f []string) {
			RemoveSigned(t, f[2])
		}},
		{`MISSING .*: positions 2 to 3, between`, 1, func(f []string) {
			RemoveSigned(t, f[1])
			RemoveSigned(t, f[2])
		}},
		{`MISSING .*5.ipfix: only its signature`, 1, func(f []string) {
			Must(t, os.Remove(f[4]))
		}},
		{`MISSING .*5.ipfix: only its signature.*not the signed one`, 1, func(f []string) {
			Must(t, os.Remove(f[4]))
			Must(t, os.WriteFile(f[4]+".7.part", nil, 0o600))
		}},
		{`MISSING .*5.ipfix: the folder's state says`, 1, func(f []string) {
			RemoveSigned(t, f[4])
			Must(t, os.WriteFile(f[4]+".7.part", nil, 0o600))
		}},
		{`FOREIGN .*/a.ipfix: it is part of no chain`, 1, func(f []string) {
			CopySigned(t, unchained, filepath.Dir(f[2])+"/a.ipfix")
		}},
		{`FOREIGN .*/sub/a.ipfix: it is part of no chain`, 1, func(f []string) {
			CopySigned(t, unchained, makeDirBeside(t, f[0], "sub")+"/a.ipfix")
		}},
		{`FOREIGN .*/b/a.ipfix: it is part of no chain`, 1, func(f []string) {
			for _, path := range f {
				MoveSigned(t, path, filepath.Join(makeDirBeside(t, path, "a"), filepath.Base(path)))
			}
			CopySigned(t, unchained, makeDirBeside(t, f[0], "b")+"/a.ipfix")
		}},
		{`FOREIGN .*3.ipfix: the signer is not trusted`, 1, func(f []string) {
			editAndSign(f[2], stranger)
		}},
		{`(?s)FOREIGN .*3.ipfix: it is part of chain.*position 3, b`, 2, func(f []string) {
			CopySigned(t, otherChain[2], f[2])
		}},
		{`UNREADABLE .*/a.ipfix: it is not a regular file`, 1, func(f []string) {
			Must(t, unix.Mkfifo(filepath.Dir(f[0])+"/a.ipfix", 0o600))
		}},
		{`UNREADABLE .*3.ipfix: .* not a regular file`, 1, func(f []string) {
			Must(t, os.Remove(f[2]+".p7s"))
			Must(t, unix.Mkfifo(f[2]+".p7s", 0o600))
		}},
		{`UNREADABLE .*3.ipfix: the signature is damaged`, 1, func(f []string) {
			Must(t, os.Truncate(f[2]+".p7s", 100))
		}},
		{`UNSIGNED .*3.ipfix`, 1, func(f []string) {
			Must(t, os.Remove(f[2]+".p7s"))
		}},
		{`UNSIGNED .*3.ipfix.gz: it was compressed after it was signed \(gunzip`, 1, func(f []string) {
			Must(t, exec.Command("gzip", f[2]).Run())
		}},
		{`UNSIGNED .*3.ipfix.gz: it and its signature were compressed`, 1, func(f []string) {
			Must(t, exec.Command("gzip", f[2], f[2]+".p7s").Run())
		}},
		{`ALTERED .*3.ipfix: the file was altered`, 1, func(f []string) {
			Must(t, os.WriteFile(f[2], append(Read(t, f[2]), 0), 0o600))
		}},
		{`ALTERED .*3.ipfix: it is not the file that`, 1, func(f []string) {
			editAndSign(f[2], id)
		}},
		{`REPEATED .*/a.ipfix: position 3 is taken by`, 1, func(f []string) {
			CopySigned(t, f[2], filepath.Dir(f[2])+"/a.ipfix")
		}},
		{`RENAMED .*x.ipfix: it was signed as .*3.ipfix`, 1, func(f []string) {
			MoveSigned(t, f[2], f[2]+"x.ipfix")
		}},
		{`(?s)RENAMED .*2.ipfix: it was signed as .*3.ipfix.*RENAMED`, 2, func(f []string) {
			MoveSigned(t, f[1], f[1]+"x")
			MoveSigned(t, f[2], f[1])
			MoveSigned(t, f[1]+"x", f[2])
		}},
	} {
		dir, files := Chain(t, id, 5)
		c.tamper(files)
		report, text := Verify(t, Trusting(id), dir)
		Equal(t, c.want+": verified", report.OK, false)
		Contains(t, text, fmt.Sprint("FAILED: ", c.problems, " problem"))
		if !regexp.MustCompile(c.want).MatchString(text) {
			t.Errorf("no %s in\n%s", c.want, text)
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
		o.First, o.Last = parseLinks(t, first), parseLinks(t, last)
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

func TestADirectoryThatRotatesRaisesNoAlarm(t *testing.T) {
	id := Identity(t, "probe")
	dir := faultdisk.TempDir(t)
	l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 24 << 10}, 0)
	Must(t, err)
	rotate := func(files int) {
		for range files {
			l.WriteBatch(1, time.Minute)
		}
	}
	rotate(10)
	for opens := 1; opens < 16; opens++ {
		o := Trusting(id)
		o.Disk = &busyDisk{opens: opens, meanwhile: func() { rotate(1 + opens%5) }}
		paths := []string{dir}
		if opens%2 == 1 {
			paths = Glob(t, dir, "flows*")
		}
		if report, text := Verify(t, o, paths...); !report.OK {
			t.Errorf("with a rotation before file number %d was opened:\n%s", opens, text)
		}
	}
	Must(t, l.Stop())
}

// busyDisk calls meanwhile once, just before the call of Open that counts opens down to 0.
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
