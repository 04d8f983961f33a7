// Package duckdb checks that DuckDB reads the probe's Parquet. It is a module of
// its own, since DuckDB needs cgo and a large download: `make test-duckdb`.
package duckdb

import (
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/duckdb/duckdb-go/v2"
)

// probe runs the binary that `make build` has left, and returns its standard output.
func probe(t *testing.T, args ...string) string {
	out, err := exec.Command("../../probe", args...).Output()
	if err != nil {
		t.Fatal(args, err)
	}
	return string(out)
}

// query runs a statement whose rows have one column, and returns a line for each row.
func query(t *testing.T, db *sql.DB, statement string) (lines string) {
	rows, err := db.Query(statement)
	for err == nil && rows.Next() {
		var line string
		err = rows.Scan(&line)
		lines += line + "\n"
	}
	if err != nil || rows.Err() != nil {
		t.Fatal(statement, err)
	}
	return lines
}

func TestDuckDBGetsTopsTotals(t *testing.T) {
	db, err := sql.Open("duckdb", "")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	inputs, _ := filepath.Glob("../../../shared/corpus/netflow?/*.pcap")
	captures, _ := filepath.Glob("../../../shared/corpus/pcap/*")
	if len(inputs) == 0 {
		t.Skip("the corpus is absent")
	}
	for i, capture := range captures {
		if !strings.HasSuffix(capture, ".tsv") {
			flows := filepath.Join(dir, fmt.Sprint(i, ".ipfix"))
			inputs = append(inputs, flows)
			biflow := fmt.Sprint("--biflow=", i%4 == 0)
			meter := exec.Command("../../probe", "run", "--no-sign", biflow, "-r", capture, "-w", flows)
			_ = meter.Run() // some captures are damaged
		}
	}
	probe(t, append([]string{"convert", "--split", "1y", "-o", filepath.Join(dir, "f.parquet")}, inputs...)...)
	table := " from read_parquet('" + dir + "/*.parquet')"
	for _, c := range []struct{ top, sql string }{
		{"", "select concat_ws(',', count(*) filter (not reply), sum(packets), sum(octets))" + table},
		{
			"--by src,dport -n 0",
			"select concat(src, ',', dport, ',', coalesce(sum(packets), 0), ',', sum(octets))" +
				table + " group by src, dport",
		},
		{
			"--by labels -n 0",
			"select concat(array_to_string(labels, ' '), ',', sum(packets), ',', sum(octets))" +
				table + " group by labels",
		},
	} {
		want := map[string]bool{}
		csv := probe(t, append(strings.Fields("top --format csv "+c.top), inputs...)...)
		for _, line := range strings.Split(strings.TrimSpace(csv), "\n")[1:] {
			cells := strings.Split(line, ",")
			if c.top != "" { // leave out the flows: a biflow counts as one only if both directions are in the group
				cells = append(cells[:len(cells)-3], cells[len(cells)-2:]...)
			}
			want[strings.Join(cells, ",")+"\n"] = true
		}
		t.Log(len(want), "rows of top", c.top)
		for line := range strings.Lines(query(t, db, c.sql)) {
			if !want[line] {
				t.Errorf("top %s lacks %q", c.top, line)
			}
			delete(want, line)
		}
		if len(want) > 0 {
			t.Errorf("DuckDB lacks %v", want)
		}
	}
	got := query(t, db, `select concat_ws(' ', typeof("start"), typeof(duration), typeof(src), typeof(dport),
		typeof(octets), typeof(labels), typeof(mplsTopLabelStackSectionList))`+table+" limit 1")
	if want := "TIMESTAMP WITH TIME ZONE DOUBLE VARCHAR INTEGER BIGINT BIGINT[] BLOB[]\n"; got != want {
		t.Errorf("column types: got %q, want %q", got, want)
	}
}

func TestDuckDBReadsEveryKindOfTextInACommonEncoding(t *testing.T) {
	db, err := sql.Open("duckdb", "")
	if err != nil {
		t.Fatal(err)
	}
	const record = `{"sourceIPv4Address":"192.0.2.9","destinationIPv4Address":"192.0.2.2","protocolIdentifier":6,` +
		`"sourceTransportPort":40000,"destinationTransportPort":443,"postNATSourceIPv4Address":"203.0.113.1",` +
		`"ipPayloadPacketSection":"00ff","interfaceNameList":{"values":["a","%0100d"]},"dnsName":"%0100d"}` + "\n"
	var lines []byte
	for i := range 50_000 { // enough to outgrow a dictionary
		lines = fmt.Appendf(lines, record, i, i)
	}
	input, output := filepath.Join(t.TempDir(), "f.jsonl"), filepath.Join(t.TempDir(), "f.parquet")
	if err := os.WriteFile(input, lines, 0o600); err != nil {
		t.Fatal(err)
	}
	probe(t, "convert", "-o", output, input,
		"--fields", "host,pair/24,service,nat.src,ipPayloadPacketSection,interfaceNameList,name")
	for statement, want := range map[string]string{
		`select distinct concat_ws(' ', host::text, "pair/24"[1], service, nat_src, hex(ipPayloadPacketSection))
			from '%s'`: "[192.0.2.2, 192.0.2.9] 192.0.2.0/24 tcp/443 203.0.113.1 00FF\n",
		`select concat_ws(' ', count(distinct name), sum(interfaceNameList[2]::int)) from '%s'`: "50000 1249975000\n",
		`select distinct unnest(string_split(encodings, ', ')) from parquet_metadata('%s')
			order by 1`: "PLAIN\nRLE\nRLE_DICTIONARY\n",
	} {
		if got := query(t, db, fmt.Sprintf(statement, output)); got != want {
			t.Errorf("%s: got %q, want %q", statement, got, want)
		}
	}
}
