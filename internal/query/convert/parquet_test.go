package convert_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

// translatedBiflow is a record with a value for each kind of column.
const translatedBiflow = `{"sourceIPv4Address":"192.0.2.9","destinationIPv4Address":"192.0.2.2",` +
	`"protocolIdentifier":6,"sourceTransportPort":40000,"destinationTransportPort":443,` +
	`"octetDeltaCount":5,"reverseOctetDeltaCount":7,"postNATSourceIPv4Address":"203.0.113.1",` +
	`"ipPayloadPacketSection":"00ff","interfaceNameList":{"values":["a","b"]}}` + "\n"

// parquetOf converts JSON Lines to Parquet, with the named columns or the default ones.
func parquetOf(t *testing.T, lines string, columns ...string) *parquet.File {
	path := filepath.Join(t.TempDir(), "f.parquet")
	inputs := fileset.Set{Source: &source.Source{}, Files: []string{Write(t, "f.jsonl", []byte(lines))}}
	_, err := convert.All(convert.Config{Path: path, Format: "parquet", Columns: columns}, inputs.Columns, inputs.Read)
	Must(t, err)
	content := Read(t, path)
	file, err := parquet.OpenFile(bytes.NewReader(content), int64(len(content)))
	Must(t, err)
	return file
}

func columnNames(file *parquet.File) string {
	var names []string
	for _, f := range file.Schema().Fields() {
		names = append(names, f.Name())
	}
	return strings.Join(names, " ")
}

func TestNewParquetColumnsComeAfterAllReleasedOnes(t *testing.T) {
	const released = "start end duration src dst sport dport proto packets octets flags icmp vlan vlans label labels " +
		"vni ingress egress egresses smac dmac sampling exporter name minimumTTL event reply"
	const elementNamedEvent = `{"@scopes":2,"privateEnterpriseNumber":9,"informationElementId":1,` +
		`"informationElementDataType":1,"informationElementName":"event"}` + "\n"
	file := parquetOf(t, elementNamedEvent+`{"minimumTTL":1,"event":2}`)
	Equal(t, "columns", columnNames(file), released+" service nat_src nat_sport nat_dst nat_dport event_")
}

func TestParquetTakesEveryField(t *testing.T) {
	for _, short := range field.Shorts {
		Equal(t, "rows with "+short.Name, parquetOf(t, translatedBiflow, short.Name).NumRows(), 2)
	}
	lines := translatedBiflow + `{"destinationIPv6Address":"2001:db8::1"}` + "\n" + `{"minimumTTL":1}`
	file := parquetOf(t, lines, "host", "pair/24", "service", "nat.src", "nat.dst/8", "roctets")
	Equal(t, "columns", columnNames(file), "host pair/24 service nat_src nat_dst/8 roctets reply")
	type row struct {
		Host    []string `parquet:"host,optional,list"`
		Pair    []string `parquet:"pair/24,optional,list"`
		Service string   `parquet:"service,optional"`
		Src     string   `parquet:"nat_src,optional"`
		Dst     string   `parquet:"nat_dst/8,optional"`
	}
	rows, err := parquet.Read[row](file, file.Size())
	Must(t, err)
	const ends = "[192.0.2.2 192.0.2.9] [192.0.2.0/24 192.0.2.0/24] tcp/443"
	Equal(t, "rows", fmt.Sprint(rows),
		"[{"+ends+" 203.0.113.1 } {"+ends+"  203.0.0.0/8} {[2001:db8::1] [2001:db8::/64]   } {[] []   }]")
}

func TestParquetHasOnlyThePagesAndEncodingsThatEveryReaderKnows(t *testing.T) {
	var lines strings.Builder
	for i := range 10_000 { // enough to outgrow a dictionary
		fmt.Fprintf(&lines, `{"interfaceName":"%01000d"}`+"\n", i)
	}
	used := map[string]bool{}
	for _, chunk := range parquetOf(t, translatedBiflow+lines.String()).Metadata().RowGroups[0].Columns {
		AtLeast(t, "kinds of pages", len(chunk.MetaData.EncodingStats), 1)
		for _, pages := range chunk.MetaData.EncodingStats {
			isData := pages.PageType == format.DataPage
			isCommon := slices.Contains([]format.Encoding{format.Plain, format.RLEDictionary}, pages.Encoding)
			if !isCommon || !isData && pages.PageType != format.DictionaryPage {
				t.Errorf("%v has a %v in %v", chunk.MetaData.PathInSchema, pages.PageType, pages.Encoding)
			}
			if isData && chunk.MetaData.PathInSchema[0] == "interfaceName" {
				used[pages.Encoding.String()] = true
			}
		}
	}
	DeepEqual(t, "encodings of the long strings", used, map[string]bool{"PLAIN": true, "RLE_DICTIONARY": true})
}
