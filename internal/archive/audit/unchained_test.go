package audit_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

// signedFile writes and signs a file that has only a head and a tail.
func signedFile(t *testing.T, id *cms.Identity, path string, head manifest.Head, tail manifest.Tail) string {
	var content []byte
	w := ipfix.NewWriter(9, ipfix.MaxMessage, func(message []byte) { content = append(content, message...) })
	Must(t, flowipfix.BeginFile(w, &head))
	Must(t, flowipfix.EndFile(w, &flowipfix.Ending{Tail: tail, Session: head.Session}))
	put(t, path, content)
	Sign(t, path, id)
	return path
}

// collectorsChain is Chain for a collector whose retention is on.
func collectorsChain(t *testing.T, id *cms.Identity, n int) (dir string, files []string) {
	dir = t.TempDir()
	chain := manifest.Chain{ID: strings.Repeat("c", 32)}
	head := manifest.Head{ChainInTail: true, Session: &manifest.Session{Transport: "tls"}}
	for range n {
		chain.Position++
		chain.Name = manifest.Name("tls", Epoch, chain.Position)
		tail := manifest.Tail{Chain: &chain, Retention: manifest.Retention{RetainedFrom: 1}}
		path := signedFile(t, id, filepath.Join(dir, chain.Name), head, tail)
		_, chain.Previous, _ = strings.Cut(loggedLink(t, 0, path), ":")
		files = append(files, path)
	}
	state := fmt.Appendf(nil, `{"chain":%q,"last":{"position":%d}}`, chain.ID, n)
	put(t, filepath.Join(dir, manifest.StateName), state)
	return dir, files
}

// collected writes a collector's signed file of no chain, which claims that many records.
func collected(t *testing.T, id *cms.Identity, dir, transport string, number, records uint64) string {
	head := manifest.Head{Session: &manifest.Session{Transport: transport}}
	path := filepath.Join(dir, manifest.Name(transport, Epoch, number))
	return signedFile(t, id, path, head, manifest.Tail{Records: records})
}

func TestOnlyACollectorsOwnFilesMayLieBesideItsChain(t *testing.T) {
	id := Identity(t, "collector")
	single, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	for _, chainLength := range []int{2, 0} {
		dir, _ := collectorsChain(t, id, chainLength)
		udp := collected(t, id, dir, "udp", 10, 5)
		collected(t, id, dir, "tls", 11, 5)
		collected(t, id, dir, "tcp", 12, 0)
		collected(t, id, dir, "tcp", 13, 0) // the same bytes as the one before
		headless := filepath.Join(dir, manifest.Name("tcp", Epoch, 14))
		signedFile(t, id, headless, manifest.Head{}, manifest.Tail{Recovered: true})
		text := verdict(t, Trusting(id), []string{dir}, true, "note       "+dir+": it has 5 signed files")
		Equal(t, "notes", strings.Count(text, "no chain covers"), 1)

		sub := makeDirBeside(t, udp, "sub")
		for _, c := range []struct{ from, to, want string }{
			{single, dir + "/a.ipfix", "FOREIGN"},
			{single, sub + "/a.ipfix", "FOREIGN"},
			{single, filepath.Join(dir, manifest.Name("udp", Epoch, 20)), "FOREIGN"},
			{udp, dir + "/a.ipfix", "FOREIGN"},
			{udp, filepath.Join(dir, manifest.Name("tls", Epoch, 20)), "FOREIGN"},
			{udp, filepath.Join(dir, manifest.Name("udp", Epoch, 20)), "REPEATED"},
			{udp, filepath.Join(sub, filepath.Base(udp)), "REPEATED"},
		} {
			CopySigned(t, c.from, c.to)
			for _, paths := range [][]string{{dir}, shellGlob(t, dir, "*")} {
				verdict(t, Trusting(id), paths, false, c.want, c.to, "FAILED: 1 problem")
			}
			RemoveSigned(t, c.to)
		}
	}
}

func TestACollectorsFileIsForeignBelowAMetersChainAndNotBesideIt(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 2)
	collected(t, id, makeDirBeside(t, files[0], "routers"), "udp", 1, 5)
	verdict(t, Trusting(id), []string{dir}, false, "FOREIGN", "FAILED: 1 problem")
	for _, path := range files {
		MoveSigned(t, path, filepath.Join(makeDirBeside(t, path, "flows"), filepath.Base(path)))
	}
	verdict(t, Trusting(id), []string{dir}, true)
}

func TestAWildcardOverACollectorsFilesIsJudgedByTheirContents(t *testing.T) {
	id := Identity(t, "collector")
	dir, files := collectorsChain(t, id, 4)
	picked := shellGlob(t, dir, "*[24].ipfix*")
	verdict(t, Trusting(id), picked, true)
	Must(t, os.Truncate(files[2], 0))
	verdict(t, Trusting(id), picked, false, "position 3, between")
	RemoveSigned(t, files[0])
	verdict(t, Trusting(id), shellGlob(t, dir, "*"), false, "position 1, at the start")
}
