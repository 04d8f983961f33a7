package convert_test

import (
	"path/filepath"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/source"
)

func convertTo(t *testing.T, cfg convert.Config, files ...string) *convert.Converter {
	c, err := convert.New(cfg)
	Must(t, err)
	batch := source.Batch{Source: &source.Source{}, Files: files}
	Must(t, batch.Read(c.Write))
	return c
}

func TestANameTellsTheFormat(t *testing.T) {
	for name, want := range map[string]string{"a.ipfix.gz": "ipfix", "a.ndjson": "jsonl", "a.xdr.bz2": "xdr", "a.csv": "csv", "a.gz": "", "a.txt": ""} {
		Equal(t, name, convert.FormatOf(name), want)
	}
}

func TestEachFileOfASplitHasItsFlowsAndTheOptions(t *testing.T) {
	_, files := Chain(t, nil, 6)
	dir := t.TempDir()
	c := convertTo(t, convert.Config{Path: filepath.Join(dir, "f.ipfix.gz"), Format: "ipfix", Split: 5 * time.Minute}, files...)
	Must(t, c.Close())
	Equal(t, "records and files", [2]int{int(c.Records), len(c.Files)}, [2]int{6, 2})
	later := DumpAll(t, filepath.Join(dir, "f-20090213T233500Z.ipfix.gz"))
	Equal(t, "flows", Table(later, "sourceTransportPort"), "4\n5")
	Contains(t, Table(later, "samplingInterval"), "1")
}

func TestADiscardedConversionLeavesNothing(t *testing.T) {
	_, files := Chain(t, nil, 2)
	dir := t.TempDir()
	convertTo(t, convert.Config{Path: filepath.Join(dir, "f.jsonl"), Format: "jsonl"}, files...).Discard()
	Equal(t, "files", len(Glob(t, dir, "*")), 0)
}
