package convert_test

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

// convertTo writes the records of files to a new Converter, and returns it still open.
func convertTo(t *testing.T, cfg convert.Config, files ...string) *convert.Converter {
	c, err := convert.New(cfg)
	Must(t, err)
	inputs := fileset.Set{Source: &source.Source{}, Files: files}
	Must(t, inputs.Read(c.Write))
	return c
}

func TestANameTellsTheFormat(t *testing.T) {
	for name, want := range map[string]string{
		"a.ipfix.gz": "ipfix", "a.ndjson": "jsonl", "a.xdr.bz2": "xdr", "a.csv": "csv", "a.gz": "", "a.txt": "",
	} {
		Equal(t, name, convert.FormatOf(name), want)
	}
}

func TestEachFileOfASplitHasItsFlowsAndTheOptions(t *testing.T) {
	_, files := Chain(t, nil, 6)
	dir := t.TempDir()
	cfg := convert.Config{Path: filepath.Join(dir, "f.ipfix.gz"), Format: "ipfix"}
	cfg.Split = units.IntervalOf(5 * time.Minute)
	c := convertTo(t, cfg, files...)
	Must(t, c.Close())
	Equal(t, "records", c.Records, 6)
	Equal(t, "files", len(c.Files), 2)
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

func TestParquetHasTypedColumnsListsAndARowForEachDirection(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f.parquet")
	const biflow = `{"flowStartSeconds":"1970-01-01T00:00:02",` +
		`"sourceIPv4Address":"192.0.2.1","destinationIPv4Address":"192.0.2.2",` +
		`"octetDeltaCount":5,"reverseOctetDeltaCount":7,"minimumTTL":9,"egressInterfaceList":{"values":[3,4]}}`
	inputs := fileset.Set{Source: &source.Source{}, Files: []string{Write(t, "f.jsonl", []byte(biflow))}}
	_, err := convert.All(convert.Config{Path: path, Format: "parquet"}, inputs.Columns, inputs.Read)
	Must(t, err)
	type row struct {
		Start    int64   `parquet:"start,optional,timestamp(microsecond)"`
		Src      string  `parquet:"src,optional"`
		Octets   int64   `parquet:"octets,optional"`
		Egresses []int64 `parquet:"egresses,optional,list"`
		TTL      int32   `parquet:"minimumTTL,optional"`
		List     []int64 `parquet:"egressInterfaceList,optional,list"`
		Reply    bool    `parquet:"reply"`
	}
	rows, err := parquet.ReadFile[row](path)
	Must(t, err)
	Equal(t, "rows", fmt.Sprint(rows), "[{2000000 192.0.2.1 5 [3 4] 9 [3 4] false} {2000000 192.0.2.2 7 [] 0 [] true}]")
}
