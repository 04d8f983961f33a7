package audit_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

func TestLinksAreFoundInEveryFormOfLog(t *testing.T) {
	chain := strings.Repeat("c", 32)
	link := "7:" + strings.Repeat("0a", 32)
	const file = "/my flows/flows-20261220T120000Z-0000000007.ipfix"
	const textFormat = `time=2026-12-20T12:05:00.001Z level=INFO msg=sealed file=%q chain=%s link=%s`
	text := fmt.Sprintf(textFormat, file, chain, link)
	object := fmt.Sprintf(`{"msg":"sealed","file":%q,"chain":%q,"link":%q}`, file, chain, link)
	journal := func(message string) string {
		b, err := json.Marshal(map[string]string{
			"MESSAGE":  message,
			"_BOOT_ID": strings.Repeat("b", 32), // looks like a chain's id
			"IMAGE":    "sha256:" + link[2:],    // looks like a link
		})
		Must(t, err)
		return string(b)
	}
	want := audit.LoggedLink{Chain: chain, Dir: "/my flows"}
	want.Position, want.SHA256 = 7, link[2:]
	for _, log := range []string{
		text, object, journal(text), journal(object),
		"Dec 20 12:05:00 host probe[812]: " + text + "\r\n\xff\n",
		"MESSAGE=" + text,
		fmt.Sprintf(`{"link": %q, "chain": %q, "file": %q}`, link, chain, file),
	} {
		links, err := audit.FindLinks(strings.NewReader(log))
		Must(t, err)
		EqualSlices(t, log, links, []audit.LoggedLink{want})
	}
	links, err := audit.FindLinks(strings.NewReader(link + "\n" + strings.ToUpper(link) + " " + link))
	Must(t, err)
	Equal(t, "bare links", len(links), 3)
	_, err = audit.FindLinks(strings.NewReader("msg=capturing\n"))
	Fails(t, err, "it holds no link")
}

func FuzzLog(f *testing.F) {
	f.Add([]byte("file=a/flows-20261220T chain=" + strings.Repeat("c", 32) + " link=1:" + strings.Repeat("a", 64)))
	f.Fuzz(func(t *testing.T, log []byte) {
		links, _ := audit.FindLinks(bytes.NewReader(log))
		for _, l := range links {
			AtLeast(t, "position", l.Position, 1)
			Equal(t, "digits of the digest", len(l.SHA256), 64)
		}
	})
}

// verifyAgainstLog audits dir against the links in log, with first as --first, and returns the report's text.
func verifyAgainstLog(t *testing.T, id *cms.Identity, log fmt.Stringer, first, dir string) string {
	t.Helper()
	o := Trusting(id)
	var err error
	o.Logged, err = audit.FindLinks(strings.NewReader(log.String()))
	Must(t, err)
	o.First = parseLinks(t, first)
	_, text := Verify(t, o, dir)
	return text
}

func TestARestoredDirectoryShowsItsGapAndItsFork(t *testing.T) {
	id := Identity(t, "probe")
	log := Log(t)
	dir, files := Chain(t, id, 5)
	Contains(t, verifyAgainstLog(t, id, log, "", dir), "Checked against 5 links", "VERIFIED")
	RemoveSigned(t, files[3])
	RemoveSigned(t, files[4])
	Contains(t, verifyAgainstLog(t, id, log, "", dir), "positions 4 to 5, at the end", "FAILED: 1 problem")

	Must(t, os.Remove(filepath.Join(dir, ".chain.json")))
	for _, minute := range []int{10, 5} {
		l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id)}, minute)
		Must(t, err)
		l.WriteBatch(1, time.Second)
		Must(t, l.Stop())
	}
	Contains(t, log.String(), "the folder has gone back")
	_, text := Verify(t, Trusting(id), dir)
	Contains(t, text, "gap   of 7m0s after position 3, from 2009-02-13T23:34:00Z to 2009-02-13T23:41:00Z",
		"overlap of 5m1s after position 4", "an unknown number of records", "VERIFIED")
	Contains(t, verifyAgainstLog(t, id, log, "", dir),
		"4.ipfix: the chain was forked", "5.ipfix: the chain was forked", "FAILED: 2 problems")
}

func TestALogShowsWhatIsGoneFromTheStart(t *testing.T) {
	id := Identity(t, "probe")
	log := Log(t)
	dir, files := Chain(t, id, 3)
	Chain(t, id, 1)
	RemoveSigned(t, files[0])
	Contains(t, verifyAgainstLog(t, id, log, "", dir), "position 1, at the start", "FAILED: 1 problem")
	Contains(t, verifyAgainstLog(t, id, log, "2", dir), "which was written there and is not checked", "VERIFIED")

	Must(t, os.RemoveAll(dir))
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, CaptureOf(0, NewFlows(1)...))
	Contains(t, verifyAgainstLog(t, id, log, "", dir), "the log has 3 links of chain", "FAILED: 1 problem")
}

func TestALogMayGoBackFurtherThanRetention(t *testing.T) {
	id := Identity(t, "probe")
	log := Log(t)
	dir := t.TempDir()
	store := archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 12 << 10}
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(2)...))
	early := bytes.NewBufferString(log.String())
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(9)...))
	Contains(t, verifyAgainstLog(t, id, log, "", dir), "retention deleted", "VERIFIED")
	Contains(t, verifyAgainstLog(t, id, early, "", dir), "the log proves nothing", "FAILED")
}
