package e2e_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// leaves returns the values of a file's records in order, with the values inside lists in place of the lists.
func leaves(t *testing.T, path string) (nodes []ipfix.Node) {
	var walk func([]ipfix.Node)
	walk = func(list []ipfix.Node) {
		for _, n := range list {
			n.Value = slices.Clone(n.Value)
			if !n.Type.IsList() {
				nodes = append(nodes, n)
			}
			for _, record := range slices.Concat(n.Groups...) {
				walk(record)
			}
		}
	}
	reader := filereader.Reader{OnRecord: func(r *ipfix.Record) { walk(r.Tree()) }}
	Must(t, reader.ReadFile(osfile.System{}, path))
	return nodes
}

// agrees reports whether theirs is one of the ways in which ipfixDump prints the value of n.
func agrees(n ipfix.Node, theirs string) bool {
	ours := string(text.AppendValue(nil, n.Type, n.Value))
	if addr, err := netip.ParseAddr(theirs); err == nil {
		return addr.String() == ours || hex.EncodeToString(addr.AsSlice()) == ours
	}
	if _, content, ok := strings.Cut(theirs, ")"); ok && strings.HasPrefix(theirs, "(len:") {
		content = strings.TrimSpace(content)
		isHexPrefix := strings.HasPrefix(hex.EncodeToString(n.Value), strings.TrimPrefix(content, "0x"))
		return content == strings.TrimSpace(ours) || isHexPrefix
	}
	reversed := slices.Clone(n.Value)
	slices.Reverse(reversed)
	isBigEndian := theirs == fmt.Sprint(ipfix.Unsigned(n.Value))
	isLittleEndian := theirs == fmt.Sprint(ipfix.Unsigned(reversed)) // it prints short octet arrays in host order
	isSameMillisecond := strings.HasPrefix(strings.Replace(theirs, " ", "T", 1), ours[:min(len(ours), 23)])
	isNewerThanItsRegistry := n.ID > 480 || n.ID == ipfix.ForwardingStatus
	return theirs == ours ||
		n.Type.IsTime() && isSameMillisecond ||
		n.Type == ipfix.TypeOctetArray && (isLittleEndian || isBigEndian) ||
		n.Type == ipfix.TypeBoolean && isBigEndian ||
		n.ID == ipfix.PaddingOctets && theirs == fmt.Sprint("len: ", len(n.Value)) ||
		isNewerThanItsRegistry && isLittleEndian
}

func TestOtherExportersFilesReadAsInIpfixDump(t *testing.T) {
	t.Parallel()
	counts := Shared(t, "corpus/ipfix/counts.tsv")[0]
	field := regexp.MustCompile(`(?m)^\t+\(([-\d/]+)\) *(?:\(S\))? *\w+ : (.*)$`) // captures the id and the value
	for _, row := range strings.Split(strings.TrimSpace(string(Read(t, counts))), "\n")[1:] {
		cells := strings.Split(row+"\t", "\t")
		t.Run(cells[0], func(t *testing.T) {
			path := filepath.Join(filepath.Dir(counts), cells[0])
			status := 0
			if strings.Contains(cells[2], "Missing external template") {
				status = 3
			}
			text := exits(t, status, probe, "dump", "--all", "--format", "json", path).out.String()
			Equal(t, "records", fmt.Sprint(len(ParseRecords(t, text))), cells[1])
			printed := run(t, "ipfixDump", "--data", "--hexdump=4096", "-i", path).out.String()
			isSubTemplateList := func(m []string) bool { return m[1] == "292" || m[1] == "293" }
			theirs := slices.DeleteFunc(field.FindAllStringSubmatch(printed, -1), isSubTemplateList)
			ours := leaves(t, path)
			Equal(t, "values", len(ours), len(theirs))
			for i := range min(len(ours), len(theirs)) {
				theirID := strings.Replace(theirs[i][1], "-1/", "4294967295/", 1) // its enterprise numbers are signed
				if ours[i].ID.String() != theirID || !agrees(ours[i], strings.TrimSpace(theirs[i][2])) {
					t.Fatalf("%s is %x, and ipfixDump has %q", ours[i].Name, ours[i].Value, theirs[i][0])
				}
			}
		})
	}
}

// everyLayout returns flow files that together have each element of the probe's records, except those of application
// metadata and of aggregated records.
func everyLayout(t *testing.T) []string {
	inner := Stack(To4, UDP(1, 2))
	encapsulated := Spaced(Epoch, 0,
		Ether(VLAN(1), VLAN(2), VLAN(3), MPLS(1, 2, 3, 4), To6, ICMPv6(128, 0)),
		Ether(To4, GRE(0x2000, 1), inner),
		Ether(To4, GTP(1, 0), inner),
		Ether(To4, VXLAN(1), MACs(3, 4), inner))
	packets := slices.Concat(Demo(Epoch), Multicast(Epoch), encapsulated)
	capture := Write(t, "in.pcapng", PcapngOf(packets))
	plain, _ := meter(t, capture, "--biflow", "--domain", "7")
	fine, _ := meter(t, capture, "--biflow", "--time", "ns")
	return []string{plain, fine}
}

func TestOurFilesSurviveEveryFormat(t *testing.T) {
	t.Parallel()
	sources := everyLayout(t)
	want := run(t, probe, append([]string{"dump", "--format", "json"}, sources...)...).out.String()
	for _, name := range []string{"f.jsonl", "f.xdr", "f.ipfix.bz2", "f.jsonl.gz"} {
		there, back := temp(t, name), temp(t, "back.ipfix")
		run(t, probe, append([]string{"convert", "-o", there}, sources...)...)
		run(t, probe, "convert", "-o", back, there)
		Equal(t, name, run(t, probe, "dump", "--format", "json", back).out.String(), want)
		shown := ipfixDump(t, back)
		Contains(t, shown, "observation domain id: 7")
		Equal(t, name+": time windows", strings.Count(shown, "minFlowStartMilliseconds :"), 1)
		Equal(t, name+": notes", strings.Count(shown, "opaqueOctets"), 0)
		Equal(t, name+": files", len(Glob(t, filepath.Dir(back), "*")), 1)
	}
}

func TestTheIPDROrgSampleNeedsItsOption(t *testing.T) {
	t.Parallel()
	sample := Shared(t, "corpus/ipdr/*.xdr")[0]
	refused := exits(t, 3, probe, "dump", sample).says("--ipdr-wide", "at byte 387")
	Equal(t, "records without the option", refused.out.String(), "")
	converted := temp(t, "f.ipfix")
	run(t, probe, "convert", "--ipdr-wide", "-o", converted, sample)
	Equal(t, "values", run(t, probe, "dump", "--format", "csv", converted).out.String(),
		"myInt,myUnsignedInt,myLong,myUnisgnedLong,myFloat,myDouble,myHexBinary,"+
			"myString,myBoolean,myByte,myUnisgnedByte,myShort,myUnsignedShort\n"+
			"666,2147483649,111222333444,111222333444,1.3333,7777.1111,"+
			hex.EncodeToString([]byte("sample byte array"))+",sample string,false,127,1111,7777,33000\n")
}

func TestSelectingAndSplittingByTime(t *testing.T) {
	t.Parallel()
	for _, compression := range []string{"none", "gzip", "bzip2"} {
		dir, _, _ := chainOf(t, 6, "--compress", compression)
		p := run(t, probe, "dump", "-v", "--format", "csv", "--fields", "sourceTransportPort,protocolIdentifier",
			"--names", "--from", "2009-02-14T00:33+01:00", "--to", "2009-02-13 23:36",
			"--filter", "not src port 3", dir)
		Equal(t, "rows", p.out.String(), "sourceTransportPort,protocolIdentifier\n2,udp\n4,udp\n")
		Equal(t, "files skipped", strings.Count(p.err.String(), "skipped by its time window"), 3)
	}
	dir, files, _ := chainOf(t, 6)
	joined := Write(t, "cat.ipfix", slices.Concat(Read(t, files[0]), Read(t, files[5])))
	Equal(t, "joined files are not skipped", len(dump(t, "--to", "2009-02-13T23:32", joined)), 1)

	out := t.TempDir()
	run(t, probe, "convert", "--split", "5m", "-o", filepath.Join(out, "f.ipfix"), "--key", key, "--cert", cert, dir)
	run(t, probe, "verify", "--ca", cert, out)
	records := foreignRecords(t, filepath.Join(out, "f-20090213T233500Z.ipfix"))
	Equal(t, "the second period", Table(records, "samplingInterval", "sourceTransportPort", "minFlowStartMilliseconds"),
		"1\n1\n2009-02-13 23:35:30.000\n4\n5")

	Must(t, os.WriteFile(files[0], Read(t, files[1]), 0o600))
	p := exits(t, 1, probe, "dump", "--format", "json", "--ca", cert, dir).says(files[0] + ": refused as altered")
	Equal(t, "records of the others", len(ParseRecords(t, p.out.String())), 5)
}

func TestAChainWithAGapIsConvertedWithStatus1(t *testing.T) {
	t.Parallel()
	dir, files, _ := chainOf(t, 4)
	RemoveSigned(t, files[1])
	for _, name := range []string{"f.ipfix", "f.jsonl"} {
		out := temp(t, name)
		exits(t, 1, probe, "convert", "--ca", cert, "-o", out, dir).says("position 2", "3 flow records in 1 file")
		Equal(t, "records in "+name, len(Dump(t, out)), 3)
	}
}

func TestVendorElementsAndHostileStrings(t *testing.T) {
	t.Parallel()
	lines := Write(t, "in.jsonl", []byte(`{"9/1":"3d434d44281b5b324a29","interfaceName":" @x"}`))
	elements := Write(t, "vendor.txt", []byte("# ours\r\nlabel (9/1) <string> [v]\r\n"))
	binary := temp(t, "f.ipfix")
	run(t, probe, "convert", "-o", binary, lines)
	csv := command(t, probe, "dump", "--format", "csv", "--elements", elements, "-")
	csv.Stdin = bytes.NewReader(Read(t, binary))
	Equal(t, "CSV", csv.start(nil).wait(0).out.String(), "label,interfaceName\n"+`"'=CMD(\u001b[2J)","' @x"`+"\n")
	run(t, probe, "dump", "--elements", elements, binary).says(`label==CMD(\u001b[2J)`)
	exits(t, 1, probe, "dump", "--elements", Write(t, "bad.txt", []byte("\nx(9/1)<strng>")), binary).
		says(`line 2: "strng" is no type (did you mean "string"?)`)
}

func TestDamageGivesItsPlaceAndEveryReadableRecord(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, pcapOf(t, NewFlows(100)...))
	whole := Read(t, flows)
	cut := Write(t, "cut.ipfix", whole[:len(whole)/2])
	p := exits(t, 3, probe, "dump", "--format", "json", cut).says(cut, "at byte ", "ends in the middle")
	AtLeast(t, "records before the cut", len(ParseRecords(t, p.out.String())), 41)
	exits(t, 1, probe, "dump", cert).says("it is none of IPFIX")

	stream := Hex("000a 0042 00000000 00000000 00000001" +
		"0100 0006 0035" + // data ahead of its template
		"0002 000c 0100 0001 0007 0002" + // the template
		"0002 0008 0100 0000" + // its withdrawal
		"0002 000c 0100 0001 003a 0002  0100 0006 0064" + // the same id with another meaning, and its data
		"0101 0006 0000") // data without a template
	p = exits(t, 3, probe, "dump", "--format", "json", Write(t, "s.ipfix", stream))
	p.says("template 257 of domain 1 is never defined")
	Equal(t, "records", p.out.String(), `{"sourceTransportPort":53}`+"\n"+`{"vlanId":100}`+"\n")
}
