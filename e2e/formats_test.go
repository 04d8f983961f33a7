package e2e_test

// This file tests the formats that leave the probe: JSON and IPDR that come back, CSV in a spreadsheet, the names of
// outputs, and the log.

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/flowipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestEveryKindOfRecordComesBackThroughEveryFormat(t *testing.T) {
	t.Parallel()
	apps := pcapOf(t, applications(Stack(), "198.51.100.1")...)
	named, _ := meter(t, apps, "--apps", "all")
	namedBiflows, _ := meter(t, apps, "--apps", "all", "--biflow", "--domain", "9")
	aggregated, _ := meter(t, twoFloods(t), "--max-new-flows", "100")
	sources := append(everyLayout(t), named, namedBiflows, aggregated)
	with := func(words string) []string { return append(strings.Fields(words), sources...) }
	asJSON := func(path string) string { return run(t, probe, "dump", "--format", "json", path).out.String() }
	want := run(t, probe, with("dump --format json")...).out.String()
	Contains(t, want, "reverseOctetDeltaCount", "egressInterfaceList", "SectionList", "PrefixLength")
	for _, e := range flowipfix.EnterpriseElements() {
		Contains(t, want, `"`+e.Name+`":`)
	}
	for _, writer := range []string{
		"dump --format json", "dump --format json --names", "dump --format json --all",
		"convert -o - --format jsonl", "convert -o - --format jsonl --names", "convert -o - --format xdr",
	} {
		stored := Write(t, "stored", []byte(run(t, probe, with(writer)...).out.String()))
		Equal(t, writer, asJSON(stored), want)
		for _, name := range []string{"f.ipfix", "f.jsonl", "f.xdr"} {
			again := temp(t, name)
			run(t, probe, "convert", "-o", again, stored)
			Equal(t, writer+", and then as "+name, asJSON(again), want)
		}
	}
}

func TestKafkasJSONIsReadBackWithTheNamesOfItsElements(t *testing.T) {
	t.Parallel()
	kafka := cluster(t)
	flows, _ := meter(t, pcapOf(t, applications(Stack(), "198.51.100.1")...), "--apps", "all",
		"--export", "kafka://"+kafka.ListenAddrs()[0]+"/flows")
	want := Dump(t, flows)
	var lines []byte
	consume(t, kafka, len(want), func(value []byte) []Record {
		lines = append(append(lines, value...), '\n')
		return ParseRecords(t, string(value))
	})
	back := temp(t, "back.ipfix")
	run(t, probe, "convert", "-o", back, Write(t, "topic.jsonl", lines))
	Equal(t, "records", Without(Dump(t, back)), Without(want))
	Contains(t, ipfixDump(t, back, "--rfc5610"), "sslServerName : (len: 15) TLS.example.com")
}

func TestASpreadsheetRunsNoCellUnderAnySeparator(t *testing.T) {
	t.Parallel()
	Tools(t, "ssconvert")
	var lines []byte
	for _, name := range []string{"=6*7", "a;=6*7;", `a;"=6*7";`, "a; =6*7;", "a\t=6*7\t", "a\n=6*7\n", "a,=6*7,"} {
		quoted, err := json.Marshal(name)
		Must(t, err)
		lines = fmt.Appendf(lines, `{"octetDeltaCount":1,"interfaceName":%s,"interfaceNameList":{"values":[%[1]s]}}`+
			"\n", quoted)
	}
	input := Write(t, "in.jsonl", lines)
	// evaluated returns what Gnumeric makes of a table, which it gets with tabs between the cells.
	evaluated := func(table string, separator rune) string {
		r := csv.NewReader(strings.NewReader(table))
		r.Comma, r.LazyQuotes, r.FieldsPerRecord = separator, true, -1
		rows, err := r.ReadAll()
		Must(t, err)
		sheet := Write(t, "cells.tsv", []byte(strings.Join(slices.Concat(rows...), "\t\n")))
		values := temp(t, "values.csv")
		run(t, "ssconvert", "--recalc", "-I", "Gnumeric_stf:stf_csvtab", sheet, values)
		return string(Read(t, values))
	}
	Contains(t, evaluated(`1,"a;=6*7;"`, ';'), "42") // quotes alone are no guard
	const fields = " octets,interfaceName,interfaceNameList"
	for _, writer := range []string{
		"dump --format csv --fields" + fields, "top --format csv --by" + fields, "convert -o - --format csv",
	} {
		table := run(t, probe, append(strings.Fields(writer), input)...).out.String()
		Contains(t, table, `,"'=6*7",`, `,"a;'=6*7;",`)
		for _, separator := range ",;" {
			if values := evaluated(table, separator); strings.Contains(values, "42") {
				t.Errorf("%s, split at %c, has a formula:\n%s", writer, separator, values)
			}
		}
	}
}

func TestFlowsAreNotWrittenUnderTheNameOfACapture(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.put("old.pcap", []byte("packets"))
	for _, name := range strings.Fields("a.pcap a.PCAPNG a.cap a.erf a.pcap1 a.pcap.gz a.pcapng.zst old.pcap") {
		for _, line := range []string{"run -r t.pcap -w", "convert t.ipfix -o", "convert t.ipfix --format ipfix -o"} {
			sh.run(2, "probe "+line+" "+name+" --force").says("name of a packet capture", "end it in .ipfix")
		}
	}
	sh.run(2, "probe run -r t.pcap -w a.parquet.zst").says("cannot write")
	Equal(t, "files", sh.run(0, "echo a*; cat old*").out.String(), "a*\npackets")
	sh.run(0, "probe run -r t.pcap -w t.pcap.ipfix && probe run -r t.pcap -w a.parquet && head -c 4 a.parquet").
		says("PAR1")
	sh.run(0, "probe run --help").says(".parquet")
}

func TestNoEntryOfTheJSONSummaryRepeatsAKey(t *testing.T) {
	t.Parallel()
	_, p := meter(t, demoPcap(t), "--log-format", "json", "--apps", "all")
	p.says(`"msg":"summary","duration":"`)
	for line := range strings.Lines(p.err.String()) {
		var entry map[string]json.RawMessage
		Must(t, json.Unmarshal([]byte(line), &entry))
		for key := range entry {
			Equal(t, key+" in "+line, strings.Count(line, `"`+key+`":`), 1)
		}
	}
}

// logKeys returns the keys that a call to a logging function spells out, after those that every entry has. A key is
// either followed by its value, or is the first argument of a function that makes an attribute.
func logKeys(call *ast.CallExpr) []string {
	keys := []string{`"time"`, `"level"`, `"msg"`}
	for i := 1; i < len(call.Args); i++ {
		key := call.Args[i]
		if attribute, ok := key.(*ast.CallExpr); !ok {
			i++
		} else if len(attribute.Args) == 2 {
			key = attribute.Args[0]
		}
		if literal, ok := key.(*ast.BasicLit); ok {
			keys = append(keys, literal.Value)
		}
	}
	return keys
}

func TestNoLogLineInTheSourceRepeatsAKey(t *testing.T) {
	t.Parallel()
	logs := regexp.MustCompile(`^(Debug|Info|Warn|Error)$`).MatchString
	positions, calls := token.NewFileSet(), 0
	check := func(n ast.Node) bool {
		if call, ok := n.(*ast.CallExpr); ok && len(call.Args) > 1 {
			if function, ok := call.Fun.(*ast.SelectorExpr); ok && logs(function.Sel.Name) {
				calls++
				keys := slices.Sorted(slices.Values(logKeys(call)))
				EqualSlices(t, positions.Position(n.Pos()).String(), keys, slices.Compact(slices.Clone(keys)))
			}
		}
		return true
	}
	for _, dir := range []string{"../cmd", "../internal"} {
		Must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(positions, path, nil, parser.SkipObjectResolution)
			if err == nil {
				ast.Inspect(file, check)
			}
			return err
		}))
	}
	AtLeast(t, "calls that log with keys", calls, 50)
}
