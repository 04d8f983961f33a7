package e2e_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/ipfix/ipdr"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// shown returns what a command prints, with single spaces.
func shown(t *testing.T, args ...string) string {
	t.Helper()
	return strings.Join(strings.Fields(run(t, probe, args...).out.String()), " ")
}

func TestRoutersRecordsSayWhatTheyMean(t *testing.T) {
	t.Parallel()
	const tuple = "tcp 192.0.2.1:40000 198.51.100.2:443 "
	for _, c := range [][3]string{
		{"netflow-v5", "dump", "2023-11-14 22:13:10.000 5.000 " + tuple + "10 5,000 FSPA out 2"},
		{"v9-csv-has-no-absolute-time", "dump --format csv", "4294962296,1000,2023-11-14T22:13:13.000,2023-11-14T22:13:19.000"},
		{"v9-csv-has-no-absolute-time", "dump --format json", `"flowEndSysUpTime":1000,"flowStartMilliseconds":"2023-11-14T22:13:13.000","flowEndMilliseconds":"2023-11-14T22:13:19.000"}`},
		{"v9-template-from-another-port", "dump", tuple + "10 5,000"},
		{"ipfix-sampling-305-306", "dump", "5,000 sampled 1 in 1,000"},
		{"ipfix-sampling-305-306", "top", "(5.0 kB), sampled at 1 in 1,000, and not scaled"},
		{"ipfix-running-totals", "top", "30 packets, 15,000 octets"},
		{"ipfix-315-frame-section", "dump", "tcp 192.0.2.1:40000 198.51.100.2:9000 1 1,400 A"},
		{"v9-asa-nsel-reply-octets-no-packets", "dump", tuple + "- 2,000 reply -/460,000"},
		{"v9-asa-icmp-id-in-port", "dump", "- 56 type 0/0 total"},
		{"v9-icmp-without-type", "dump", "198.51.100.2 10 5,000$"},
		{"ipfix-segment-id-zero", "dump", tuple + "10 5,000$"},
		{"ipfix-uptime-without-boot-time", "dump", "- - 5.000 tcp"},
		{"v9-sampler-id-2-bytes", "dump --format json --fields samplerId,48", `{"samplerId":1,"48":"0001"}`},
		{"v9-nxos-8-byte-uptimes", "dump --format csv --fields flowStartSysUpTime,flowStartMilliseconds", "990000,2023-11-14T22:13:10.000"},
		{"../../corpus/netflow5/juniper-mx80", "top", "31 packets, 3,989 octets (4.0 kB), sampled at 1 in 1,000"},
	} {
		Contains(t, shown(t, append(strings.Fields(c[1]), Shared(t, "cases/exports/"+c[0]+".pcap")[0])...)+"$", c[2])
	}
}

func TestFilesKeepTheirMeaningInMergesAndCopies(t *testing.T) {
	t.Parallel()
	file := func(name string) string { return Shared(t, "cases/files/"+name)[0] }
	converted := func(to string, names ...string) string {
		args := []string{"convert", "-o", temp(t, to)}
		for _, name := range names {
			args = append(args, file(name))
		}
		run(t, probe, args...)
		return args[2]
	}
	routers := converted("f.ipfix", "routerA.ipfix", "routerB.ipfix")
	Contains(t, shown(t, "dump", routers)+"$", "04:26:41.000 1.000 - 10.0.0.1 - 1 100 sampled 1 in 1,000 - - 1.000 - 10.0.0.2 - 1 100$")
	Contains(t, ipfixDump(t, routers), "observation domain id: 1\n", "observation domain id: 4000000001\n")
	reused := converted("f.ipfix", "late.ipfix", "routerB.ipfix")
	Equal(t, "tshark's packets", strings.TrimSpace(run(t, "tshark", "-r", reused, "-T", "fields", "-e", "cflow.packets").out.String()), "1,1")
	Equal(t, "ipfixDump's", strings.Count(ipfixDump(t, reused), "packetDeltaCount : 1\n"), 2)

	unordered := converted("f.ipfix", "late.ipfix", "early.ipfix")
	Equal(t, "export times ascend", slices.IsSortedFunc(Messages(t, string(Read(t, unordered))), func(a, b []byte) int { return slices.Compare(a[4:8], b[4:8]) }), true)
	bounds := strings.Fields(Table(DumpAll(t, unordered), "minExportSeconds", "maxExportSeconds"))
	Equal(t, fmt.Sprint(bounds, " ascend"), len(bounds) == 2 && slices.IsSorted(bounds), true)

	for _, to := range []string{"f.ipfix", "f.jsonl", "f.xdr"} {
		Equal(t, to, Table(Dump(t, converted(to, "a.xdr", "b.xdr")), "subscriber", "octets"), "alice 100\nbob 200")
	}
	Equal(t, "CSV", string(Read(t, converted("f.csv", "a.xdr", "b.xdr"))), "subscriber,octets\nalice,100\nbob,200\n")
	Contains(t, ipfixDump(t, converted("f.ipfix", "a.xdr", "b.xdr"), "--rfc5610"), "bob", "octets : 200")
	service := func(path string) (name string) {
		var reader ipdr.Reader
		Must(t, reader.Read(strings.NewReader(string(Read(t, path))), func(_ int64, d *ipdr.Descriptor, _ []ipdr.Value) error {
			name += fmt.Sprint(reader.Header.Namespace, reader.Header.Services, *d)
			return nil
		}))
		return name
	}
	Equal(t, "namespace and descriptor", service(converted("f.xdr", "a.xdr")), service(file("a.xdr")))

	dir := t.TempDir()
	run(t, probe, "convert", "--split", "1d", "-o", filepath.Join(dir, "f.ipfix"), file("types300.ipfix"))
	Equal(t, "the first and the last type", Table(Dump(t, dir), "v1", "v300"), Table(Dump(t, file("types300.ipfix")), "v1", "v300"))
	Contains(t, Table(Dump(t, dir), "v1", "v300"), "7", "8")
	const pairs = `[{"sourceTransportPort":1,"destinationTransportPort":2},{"sourceTransportPort":3,"destinationTransportPort":4}]`
	Contains(t, shown(t, "dump", "--format", "json", "--elements", file("vendor.iespec"), converted("f.ipfix", "vendor-stl.ipfix")), pairs)
	listener := ListenTCP(t, Here, "127.0.0.1:0", true)
	run(t, probe, "replay", "--export", listener.URL(), file("vendor-stl.ipfix"))
	listener.Await(t, 1)
	Contains(t, shown(t, "dump", "--format", "json", "--elements", file("vendor.iespec"), Write(t, "f.ipfix", []byte(listener.Streams()[0]))), pairs)
	exits(t, 3, probe, "dump", file("stl-late.ipfix")).says("needs template 300")
	Contains(t, string(Read(t, converted("f.ipfix", "opaque.ipfix"))), "case 4711 notes")
	Contains(t, shown(t, "dump", "--format", "json", file("type-name-clash.ipfix")), `"httpUserAgent_6871":"curl"`)
	Contains(t, shown(t, "dump", "--format", "json", "--fields", "6871/111", "--elements", file("clash.iespec"), file("type-name-clash.ipfix")), `{"6871/111":"curl"}`)
	Contains(t, shown(t, "dump", "--format", "json", file("usec.xdr")), `{"t":-1,"`)
}

func TestTimesThatCountFromTheExportOutlastAMerge(t *testing.T) {
	t.Parallel()
	later := Write(t, "later.jsonl", []byte(`{"@exportTime":1800000000,"flowStartSeconds":"2027-01-15T08:00:00"}`))
	earlier := Write(t, "earlier.jsonl", []byte(`{"@exportTime":1700000000,"sourceIPv4Address":"192.0.2.1","flowStartDeltaMicroseconds":2500000,"flowEndDeltaMicroseconds":0}
		{"@exportTime":1700000000,"sourceIPv4Address":"192.0.2.2","systemInitTimeMilliseconds":"2023-09-26T05:10:32.704","flowStartSysUpTime":1000,"flowEndSysUpTime":2000}`))
	merged := temp(t, "f.ipfix")
	run(t, probe, "convert", "-o", merged, later, earlier)
	Contains(t, shown(t, "dump", merged), "2023-11-14 22:13:17.500 2.500 - 192.0.2.1", "2023-11-14 22:13:21.000 1.000 - 192.0.2.2")
}

func TestAFileSentToTheCollectorLeavesOneWindowAndNoGap(t *testing.T) {
	t.Parallel()
	sent, dir := temp(t, "f.ipfix"), t.TempDir()
	run(t, probe, "run", "-r", demoPcap(t), "--checksums", "-w", sent)
	p, at := collect(t, dir, udpAndTCP, "--rotate", "100ms", "--metrics", "127.0.0.1:0")
	conn := Dial(t, "tcp", at[1])
	for i, message := range Messages(t, string(Read(t, sent))) {
		Send(t, conn, message)
		Eventually(t, "the file is sealed", func() bool { return strings.Count(p.err.String(), "sealed") > min(i, 1) })
	}
	address := regexp.MustCompile(`serving metrics" on=(\S+)`).FindStringSubmatch(p.err.String())[1]
	want := fmt.Sprintf("flowprobe_collector_records_total %d\n", len(Dump(t, sent)))
	Eventually(t, "the metrics count every record", func() bool { return strings.Contains(fetch(t, address, "/metrics"), want) })
	Contains(t, fetch(t, address, "/metrics"), want, "flowprobe_collector_sessions 1\n", "flowprobe_healthy 1\n")
	for _, name := range regexp.MustCompile(`flowprobe_collector_[a-z_]+`).FindAllString(string(Read(t, "../docs/configuration.md")), -1) {
		Contains(t, fetch(t, address, "/metrics"), "# TYPE "+name+" ")
	}
	Equal(t, "health", fetch(t, address, "/healthz"), "ok\n")
	p.stop().says("0 sequence gaps")
	for _, path := range FlowFiles(t, dir) {
		shown := ipfixDump(t, path) // it warns of a wrong sequence number
		Equal(t, "windows", strings.Count(shown, "minFlowStartMilliseconds :"), min(len(Dump(t, path)), 1))
	}
	Equal(t, "records", Without(Dump(t, dir)), Without(Dump(t, sent)))
}

func fetch(t *testing.T, address, path string) string {
	response, err := http.Get("http://" + address + path)
	Must(t, err)
	body, err := io.ReadAll(response.Body)
	Must(t, errors.Join(err, response.Body.Close()))
	return string(body)
}

func TestACollectorsSignedFilesFormAChain(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	dir, log := t.TempDir(), ""
	for range 2 {
		p, at := collect(t, dir, []string{"tls://127.0.0.1:0?cert=" + serverCert + "&key=" + serverKey + "&ca=" + clientCert})
		url := "tls://" + at[0] + "?ca=" + serverCert + "&cert=" + clientCert + "&key=" + clientKey
		run(t, probe, "run", "-r", demoPcap(t), "--export", url)
		run(t, probe, "run", "-r", demoPcap(t), "--export", url)
		log += p.stop().err.String()
	}
	files, links := Glob(t, dir, "*.ipfix"), Write(t, "log", []byte(log))
	whole := regexp.MustCompile(`msg=sealed file=\S+ from=127.0.0.1:\d+ records=[1-9]\d* signed=true chain=\w+ link=\d:`)
	Equal(t, "lines that say sealed", strings.Count(log, "msg=sealed"), len(files))
	Equal(t, "of those, with every key", len(whole.FindAllString(log, -1)), len(files))
	slices.SortFunc(files, func(a, b string) int { return strings.Compare(a[len(a)-16:], b[len(b)-16:]) })
	run(t, probe, "verify", "--ca", cert, "--first", "1", "--links", links, dir).says("VERIFIED: 4 files", "4 links of the log")
	run(t, probe, "verify", "--ca", cert, files[0], files[2])
	RemoveSigned(t, files[1])
	exits(t, 1, probe, "verify", "--ca", cert, dir).says("MISSING", "position 2")
	RemoveSigned(t, files[3])
	exits(t, 1, probe, "verify", "--ca", cert, "--links", links, dir).says("position 4, at the end")
}

func TestTheSchemaCompilesAndTakesARecord(t *testing.T) {
	t.Parallel()
	schema := Write(t, "test.xsd", fmt.Appendf(nil, `<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns="%[1]s" targetNamespace="%[1]s">
		<xs:include schemaLocation="%[2]s"/><xs:element name="r" type="Options"/></xs:schema>`, ipdr.Namespace, filepath.Join(Project(), "schema", ipdr.Service)))
	record := func(domain string) string {
		return Write(t, "r.xml", fmt.Appendf(nil, `<r xmlns="%s"><ipfixDomain>%s</ipfixDomain><ipfixScopes>1</ipfixScopes><x/></r>`, ipdr.Namespace, domain))
	}
	p := run(t, "xmllint", "--nonet", "--noout", "--schema", schema, record("1"))
	Equal(t, "warnings", strings.Count(p.err.String(), "\n"), 1)
	exits(t, 3, "xmllint", "--nonet", "--noout", "--schema", schema, record("-1"))
}
