package audit

import (
	"path/filepath"
	"testing"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/testenv"
)

func TestAFileThatWasVouchedForBelongsToOneChain(t *testing.T) {
	roots := map[string]string{}
	for _, dir := range []string{"top", "top/a", "top/a/sub", "top/b", "top/aside"} {
		roots[dir] = "top"
	}
	vouched := func(dir, chainID string) *File {
		path := filepath.Join(dir, "x.unsigned")
		return &File{Path: path, Status: OK, SHA256: "00", Vouched: &Vouched{ChainID: chainID}, trusted: true}
	}
	judge := func(files ...*File) Status {
		r := &Report{Files: files, listing: &filereader.Listing{Roots: roots}}
		for _, id := range []string{"a", "b"} {
			member := &File{Path: "top/" + id + "/f.ipfix", Status: OK, Chain: &manifest.Chain{ID: id}, trusted: true}
			r.Files = append(r.Files, member)
		}
		r.checkUnchained(dominantChains(r.Files))
		Equal(t, "notes", len(r.Notes), 0)
		return files[len(files)-1].Status
	}
	for _, c := range []struct {
		dir, chainID string
		want         Status
	}{
		{"top/a", "a", OK},
		{"top/a", "b", Foreign},
		{"top/a", "", Foreign},
		{"top/a/sub", "a", OK},
		{"top/a/sub", "b", Foreign},
		{"top/aside", "b", OK},
		{"top/aside", "c", Foreign},
		{"elsewhere", "c", OK},
	} {
		Equal(t, c.dir+", for chain "+c.chainID, judge(vouched(c.dir, c.chainID)), c.want)
	}
	Equal(t, "a copy", judge(vouched("top/a", "a"), vouched("top/a/sub", "a")), Repeated)
}
