package filereader_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"flowprobe/internal/filereader"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestPathsStandForFlowFiles(t *testing.T) {
	dir := t.TempDir()
	Must(t, os.CopyFS(dir, fstest.MapFS{
		"b.ipfix.gz": {}, "a.ipfix": {}, "a.ipfix.p7s": {}, "a.ipfix.tsr": {},
		"c.ipfix.7.part": {}, "e.ipfix.p7s": {}, "old/d.ipfix.bz2": {}, "none/notes.txt": {},
	}))
	t.Chdir(dir)
	const others = "a.ipfix.p7s a.ipfix.tsr c.ipfix.7.part e.ipfix.p7s none/notes.txt"
	wildcard := strings.Join(Glob(t, "", "*"), " ")
	for paths, want := range map[string]string{
		". -":                 "a.ipfix b.ipfix.gz old/d.ipfix.bz2 - | " + others,
		"c.ipfix.7.part old/": "c.ipfix.7.part old/d.ipfix.bz2 | ",
		"a.ipfix.p7s":         "a.ipfix | ",
		wildcard:              "a.ipfix b.ipfix.gz old/d.ipfix.bz2 | " + others,
	} {
		l, err := filereader.List(strings.Fields(paths))
		Must(t, err)
		slices.Sort(l.Others)
		Equal(t, paths, strings.Join(l.Files, " ")+" | "+strings.Join(l.Others, " "), want)
	}
	_, err := filereader.List([]string{filepath.Join(dir, "none")})
	Fails(t, err, "holds no flow files")
	_, err = filereader.List([]string{"e.ipfix.p7s"})
	Fails(t, err, "belongs to none that is there")
}
