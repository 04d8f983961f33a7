package e2e_test

import (
	"bytes"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/host/osfile"
	. "flowprobe/internal/lab/flowtest"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// leaves returns the values of a file's records in order, lists opened.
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
	Must(t, (&filereader.Reader{OnRecord: func(r *ipfix.Record) { walk(r.Tree()) }}).ReadFile(osfile.System{}, path))
	return nodes
}

// agrees reports whether ipfixDump's text can stand for a value.
func agrees(n ipfix.Node, theirs string) bool {
	ours := string(text.AppendValue(nil, n.Type, n.Value))
	if addr, err := netip.ParseAddr(theirs); err == nil {
		return addr.String() == ours || hex.EncodeToString(addr.AsSlice()) == ours
	}
	if _, content, ok := strings.Cut(theirs, ")"); ok && strings.HasPrefix(theirs, "(len:") {
		content = strings.TrimSpace(content)
		return content == strings.TrimSpace(ours) || strings.HasPrefix(hex.EncodeToString(n.Value), strings.TrimPrefix(content, "0x"))
	}
	reversed := slices.Clone(n.Value) // it prints short octet arrays in host order
	slices.Reverse(reversed)
	return theirs == ours || n.Type.IsTime() && strings.HasPrefix(strings.Replace(theirs, " ", "T", 1), ours[:min(len(ours), 23)]) ||
		n.Type == ipfix.TypeOctetArray && theirs == fmt.Sprint(ipfix.Unsigned(reversed)) ||
		(n.Type == ipfix.TypeOctetArray || n.Type == ipfix.TypeBoolean) && theirs == fmt.Sprint(ipfix.Unsigned(n.Value)) ||
		n.ID == ipfix.PaddingOctets && theirs == fmt.Sprint("len: ", len(n.Value)) ||
		(n.ID > 480 || n.ID == ipfix.ForwardingStatus) && theirs == fmt.Sprint(ipfix.Unsigned(reversed)) // newer than its registry
}

func TestOtherExportersFilesReadAsInIpfixDump(t *testing.T) {
	t.Parallel()
	counts := Shared(t, "corpus/ipfix/counts.tsv")[0]
	field := regexp.MustCompile(`(?m)^\t+\(([-\d/]+)\) *(?:\(S\))? *\w+ : (.*)$`)
	for _, row := range strings.Split(strings.TrimSpace(string(Read(t, counts))), "\n")[1:] {
		cells := strings.Split(row+"\t", "\t")
		t.Run(cells[0], func(t *testing.T) {
			path, status := filepath.Join(filepath.Dir(counts), cells[0]), 0
			if strings.Contains(cells[2], "Missing external template") {
				status = 3
			}
			text := exits(t, status, probe, "dump", "--all", "--format", "json", path).out.String()
			Equal(t, "records", fmt.Sprint(len(ParseRecords(t, text))), cells[1])
			theirs := slices.DeleteFunc(field.FindAllStringSubmatch(run(t, "ipfixDump", "--data", "--hexdump=4096", "-i", path).out.String(), -1),
				func(m []string) bool { return m[1] == "292" || m[1] == "293" })
			ours := leaves(t, path)
			Equal(t, "values", len(ours), len(theirs))
			for i := range min(len(ours), len(theirs)) {
				if ours[i].ID.String() != strings.Replace(theirs[i][1], "-1/", "4294967295/", 1) || !agrees(ours[i], strings.TrimSpace(theirs[i][2])) {
					t.Fatalf("%s is %x, and ipfixDump has %q", ours[i].Name, ours[i].Value, theirs[i][0])
				}
			}
		})
	}
}

// everyShape returns flow files that have each of our elements between them.
func everyShape(t *testing.T) []string {
	inner := Stack(To4, UDP(1, 2))
	packets := slices.Concat(Demo(Epoch), Multicast(Epoch), Spaced(Epoch, 0, Ether(VLAN(1), VLAN(2), VLAN(3), MPLS(1, 2, 3, 4), To6, ICMPv6(128, 0)),
		Ether(To4, GRE(0x2000, 1), inner), Ether(To4, GTP(1, 0), inner), Ether(To4, VXLAN(1), MACs(3, 4), inner)))
	capture := Write(t, "in.pcapng", PcapngOf(packets))
	plain, _ := meter(t, capture, "--biflow", "--domain", "7")
	fine, _ := meter(t, capture, "--biflow", "--time", "ns")
	return []string{plain, fine}
}

func TestOurFilesSurviveEveryFormat(t *testing.T) {
	t.Parallel()
	sources := everyShape(t)
	want := run(t, probe, append([]string{"dump", "--format", "json"}, sources...)...).out.String()
	for _, name := range []string{"f.jsonl", "f.xdr", "f.ipfix.bz2", "f.jsonl.gz"} {
		there, back := temp(t, name), temp(t, "back.ipfix")
		run(t, probe, append([]string{"convert", "-o", there}, sources...)...)
		run(t, probe, "convert", "-o", back, there)
		Equal(t, name, run(t, probe, "dump", "--format", "json", back).out.String(), want)
		shown := ipfixDump(t, back)
		Equal(t, "domain, windows and notes", fmt.Sprint(strings.Contains(shown, "observation domain id: 7"), strings.Count(shown, "minFlowStartMilliseconds :"),
			strings.Count(shown, "opaqueOctets"), len(Glob(t, filepath.Dir(back), "*"))), "true 1 0 1")
	}
}

func TestTheSchemaDeclaresWhatIsWritten(t *testing.T) {
	t.Parallel()
	type element struct {
		Name string `xml:"name,attr"`
		Type string `xml:"type,attr"`
	}
	var schema struct {
		Namespace string    `xml:"targetNamespace,attr"`
		Elements  []element `xml:"complexType>complexContent>extension>sequence>element"`
	}
	Must(t, xml.Unmarshal(Read(t, "../schema/"+ipdr.Service), &schema))
	names := map[ipdr.Type]string{
		ipdr.UnsignedByte: "xs:unsignedByte", ipdr.UnsignedShort: "xs:unsignedShort", ipdr.UnsignedInt: "xs:unsignedInt", ipdr.UnsignedLong: "xs:unsignedLong",
		ipdr.HexBinary: "xs:hexBinary", ipdr.DateTimeMsec: "ipdr:dateTimeMsec", ipdr.IPv4Addr: "ipdr:ipV4Addr", ipdr.IPv6Addr: "ipdr:ipV6Addr", ipdr.MACAddress: "ipdr:macAddress",
		ipdr.String: "xs:string",
	}
	document, used := temp(t, "f.xdr"), map[string]bool{"ipfixScopes": true}
	named, _ := meter(t, pcapOf(t, applications(Stack(), "198.51.100.1")...), "--apps", "all", "--biflow")
	aggregated, _ := meter(t, twoFloods(t), "--max-new-flows", "100")
	run(t, probe, append([]string{"convert", "-o", document, named, aggregated}, everyShape(t)...)...)
	var reader ipdr.Reader
	Must(t, reader.Read(bytes.NewReader(Read(t, document)), func(_ int64, d *ipdr.Descriptor, _ []ipdr.Value) error {
		rest := schema.Elements
		for _, a := range d.Attributes {
			at := slices.IndexFunc(rest, func(e element) bool { return e.Name == a.Name && (e.Type == names[a.Type] || a.Type == ipdr.Structure) })
			if d.TypeName == "Flow" && at < 0 {
				return fmt.Errorf("the schema has no %s of type %#x in its place", a.Name, a.Type)
			}
			rest, used[a.Name] = rest[at+1:], true
		}
		return nil
	}))
	Equal(t, "namespace", reader.Header.Namespace, schema.Namespace)
	Equal(t, "declared but never written", fmt.Sprint(slices.DeleteFunc(schema.Elements, func(e element) bool { return used[e.Name] })), "[]")
}

func TestTheIPDROrgSampleNeedsItsOption(t *testing.T) {
	t.Parallel()
	sample := Shared(t, "corpus/ipdr/*.xdr")[0]
	Equal(t, "records without it", exits(t, 3, probe, "dump", sample).says("--ipdr-wide", "at byte 387").out.String(), "")
	converted := temp(t, "f.ipfix")
	run(t, probe, "convert", "--ipdr-wide", "-o", converted, sample)
	Equal(t, "values", run(t, probe, "dump", "--format", "csv", converted).out.String(),
		"myInt,myUnsignedInt,myLong,myUnisgnedLong,myFloat,myDouble,myHexBinary,myString,myBoolean,myByte,myUnisgnedByte,myShort,myUnsignedShort\n"+
			"666,2147483649,111222333444,111222333444,1.3333,7777.1111,"+hex.EncodeToString([]byte("sample byte array"))+",sample string,false,127,1111,7777,33000\n")
}

func TestSelectingAndSplittingByTime(t *testing.T) {
	t.Parallel()
	for _, compression := range []string{"none", "gzip", "bzip2"} {
		dir, _, _ := chainOf(t, 6, "--compress", compression)
		p := run(t, probe, "dump", "-v", "--format", "csv", "--fields", "sourceTransportPort,protocolIdentifier", "--names",
			"--from", "2009-02-14T00:33+01:00", "--to", "2009-02-13 23:36", "--filter", "not src port 3", dir)
		Equal(t, "rows", p.out.String(), "sourceTransportPort,protocolIdentifier\n2,udp\n4,udp\n")
		Equal(t, "files skipped", strings.Count(p.err.String(), "skipped by its time window"), 3)
	}
	dir, files, _ := chainOf(t, 6)
	joined := Write(t, "cat.ipfix", slices.Concat(Read(t, files[0]), Read(t, files[5])))
	Equal(t, "joined files are not skipped", len(dump(t, "--to", "2009-02-13T23:32", joined)), 1)

	out := t.TempDir()
	run(t, probe, "convert", "--split", "5m", "-o", filepath.Join(out, "f.ipfix"), "--key", key, "--cert", cert, dir)
	run(t, probe, "verify", "--ca", cert, out)
	Equal(t, "the second period", Table(foreignRecords(t, filepath.Join(out, "f-20090213T233500Z.ipfix")), "samplingInterval", "sourceTransportPort", "minFlowStartMilliseconds"),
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
	Equal(t, "CSV", csv.start(nil).wait(0).out.String(), "label,interfaceName\n'=CMD(\\u001b[2J),' @x\n")
	run(t, probe, "dump", "--elements", elements, binary).says(`label==CMD(\u001b[2J)`)
	exits(t, 1, probe, "dump", "--elements", Write(t, "bad.txt", []byte("\nx(9/1)<strng>")), binary).says(`line 2: "strng" is no type (did you mean "string"?)`)
}

func TestDamageGivesItsPlaceAndEveryReadableRecord(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, pcapOf(t, NewFlows(100)...))
	whole := Read(t, flows)
	cut := Write(t, "cut.ipfix", whole[:len(whole)/2])
	p := exits(t, 3, probe, "dump", "--format", "json", cut).says(cut, "at byte ", "ends in the middle")
	Equal(t, "records before the cut", len(ParseRecords(t, p.out.String())) > 40, true)
	exits(t, 1, probe, "dump", cert).says("it is none of IPFIX")

	// Data, then its template, a withdrawal, and the id with another meaning.
	stream := Hex(`000a 0042 00000000 00000000 00000001  0100 0006 0035  0002 000c 0100 0001 0007 0002  0002 0008 0100 0000
		0002 000c 0100 0001 003a 0002  0100 0006 0064  0101 0006 0000`)
	p = exits(t, 3, probe, "dump", "--format", "json", Write(t, "s.ipfix", stream)).says("template 257 of domain 1 is never defined")
	Equal(t, "records", p.out.String(), `{"sourceTransportPort":53}`+"\n"+`{"vlanId":100}`+"\n")
}

func TestTop(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t), "--biflow")
	text := strings.Join(strings.Fields(run(t, probe, "top", "-n", "1", flows).out.String()), " ")
	for _, want := range []string{"5 flows, 368 packets, 234,666 octets", "bit/s │", "2009-02-13 23:31:30", "198.51.100.7 172.9 kB 73.7% 122 1 █", "443/tcp 178.0 kB", "16001 10.0 kB"} {
		Equal(t, want+" in "+text, strings.Contains(text, want), true)
	}
}
