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

func TestFlowFilesAreNamedInAnyCaseAndWithAnyReadableCompression(t *testing.T) {
	for _, name := range strings.Fields("a.ipfix .a.IPFIX a.Ipfix.GZ a.ipfix.bz2 a.ipfix.zst a.ipfix.xz a.ipfix.lz4") {
		Equal(t, name, filereader.IsFlowFile(name), true)
	}
	for _, name := range strings.Fields("ipfix a.gz a.ipfix.zip a.ipfix.p7s a.ipfix.7.part a.ipfix/b.gz") {
		Equal(t, name, filereader.IsFlowFile(name), false)
	}
}

func TestAWildcardOverAChainTakesWhatWasSealedSinceAndNothingElse(t *testing.T) {
	const first, second = "flows-20260131T120000Z-0000000001.ipfix", "flows-20260131T120500Z-0000000002.ipfix"
	dir := t.TempDir()
	Must(t, os.CopyFS(dir, fstest.MapFS{
		first: {}, first + ".p7s": {}, second: {},
		".x.ipfix": {}, "a.ipfix": {}, "b.unsigned": {}, "b.unsigned.p7s": {},
	}))
	t.Chdir(dir)
	l, err := filereader.List([]string{first, first + ".p7s", second + ".7.part"})
	Must(t, err)
	EqualSlices(t, "files", l.Files, []string{first, second})
}
