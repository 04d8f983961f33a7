package e2e_test

// This file tests that records from routers and other exporters keep their meaning when they are read and converted.

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/ipfix/ipdr"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestRoutersRecordsSayWhatTheyMean(t *testing.T) {
	t.Parallel()
	const tuple = "tcp 192.0.2.1:40000 198.51.100.2:443 "
	// A $ in want stands for the end of the output.
	for _, c := range []struct{ capture, command, want string }{
		{"netflow-v5", "dump", "2023-11-14 22:13:10.000 5.000 " + tuple + "10 5,000 FSPA out 2"},
		{
			"v9-csv-has-no-absolute-time", "dump --format csv",
			"4294962296,1000,2023-11-14T22:13:13.000,2023-11-14T22:13:19.000",
		},
		{
			"v9-csv-has-no-absolute-time", "dump --format json",
			`"flowEndSysUpTime":1000,"flowStartMilliseconds":"2023-11-14T22:13:13.000",` +
				`"flowEndMilliseconds":"2023-11-14T22:13:19.000"}`,
		},
		{"v9-template-from-another-port", "dump", tuple + "10 5,000"},
		{"ipfix-sampling-305-306", "dump", "5,000 sampled 1 in 1,000"},
		{"ipfix-sampling-305-306", "top", "(5.0 kB), sampled at 1 in 1,000, and not scaled"},
		{"ipfix-running-totals", "top", "30 packets, 15,000 octets"},
		{"ipfix-315-frame-section", "dump", "tcp 192.0.2.1:40000 198.51.100.2:9000 1 1,400 A"},
		{"v9-asa-nsel-reply-octets-no-packets", "dump", tuple + "- 2,000 deleted reply -/460,000 total"},
		{"v9-asa-icmp-id-in-port", "dump", "- 56 type 0/0 total"},
		{"v9-icmp-without-type", "dump", "198.51.100.2 10 5,000$"},
		{"ipfix-segment-id-zero", "dump", tuple + "10 5,000$"},
		{"ipfix-uptime-without-boot-time", "dump", "- - 5.000 tcp"},
		{"v9-sampler-id-2-bytes", "dump --format json --fields samplerId,48", `{"samplerId":1,"48":"0001"}`},
		{
			"v9-nxos-8-byte-uptimes", "dump --format csv --fields flowStartSysUpTime,flowStartMilliseconds",
			"990000,2023-11-14T22:13:10.000",
		},
		{"../../corpus/netflow5/juniper-mx80", "top", "31 packets, 3,989 octets (4.0 kB), sampled at 1 in 1,000"},
	} {
		capture := Shared(t, "cases/exports/"+c.capture+".pcap")[0]
		Contains(t, shown(t, append(strings.Fields(c.command), capture)...)+"$", c.want)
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
	Contains(t, shown(t, "dump", routers)+"$",
		"04:26:41.000 1.000 - 10.0.0.1 - 1 100 sampled 1 in 1,000 - - 1.000 - 10.0.0.2 - 1 100$")
	Contains(t, ipfixDump(t, routers), "observation domain id: 1\n", "observation domain id: 4000000001\n")
	reused := converted("f.ipfix", "late.ipfix", "routerB.ipfix")
	tshark := run(t, "tshark", "-r", reused, "-T", "fields", "-e", "cflow.packets")
	Equal(t, "tshark's packets", strings.TrimSpace(tshark.out.String()), "1,1")
	Equal(t, "ipfixDump's", strings.Count(ipfixDump(t, reused), "packetDeltaCount : 1\n"), 2)

	unordered := converted("f.ipfix", "late.ipfix", "early.ipfix")
	var exportTimes []uint32
	for _, message := range Messages(t, string(Read(t, unordered))) {
		exportTimes = append(exportTimes, binary.BigEndian.Uint32(message[4:]))
	}
	EqualSlices(t, "export times, against their sorted order", exportTimes, slices.Sorted(slices.Values(exportTimes)))
	bounds := strings.Fields(Table(DumpAll(t, unordered), "minExportSeconds", "maxExportSeconds"))
	if len(bounds) != 2 || !slices.IsSorted(bounds) {
		t.Errorf("bounds of the export times: got %v, want two in ascending order", bounds)
	}

	for _, to := range []string{"f.ipfix", "f.jsonl", "f.xdr"} {
		Equal(t, to, Table(Dump(t, converted(to, "a.xdr", "b.xdr")), "subscriber", "octets"), "alice 100\nbob 200")
	}
	Equal(t, "CSV", string(Read(t, converted("f.csv", "a.xdr", "b.xdr"))), "subscriber,octets\nalice,100\nbob,200\n")
	Contains(t, ipfixDump(t, converted("f.ipfix", "a.xdr", "b.xdr"), "--rfc5610"), "bob", "octets : 200")
	service := func(path string) (name string) {
		var reader ipdr.Reader
		describe := func(_ int64, d *ipdr.Descriptor, _ []ipdr.Value) error {
			name += fmt.Sprint(reader.Header.Namespace, reader.Header.Services, *d)
			return nil
		}
		Must(t, reader.Read(bytes.NewReader(Read(t, path)), describe))
		return name
	}
	Equal(t, "namespace and descriptor", service(converted("f.xdr", "a.xdr")), service(file("a.xdr")))

	dir := t.TempDir()
	run(t, probe, "convert", "--split", "1d", "-o", filepath.Join(dir, "f.ipfix"), file("types300.ipfix"))
	split := Table(Dump(t, dir), "v1", "v300")
	Equal(t, "the first and the last type", split, Table(Dump(t, file("types300.ipfix")), "v1", "v300"))
	Contains(t, split, "7", "8")

	asJSON := func(args ...string) string { return shown(t, append([]string{"dump", "--format", "json"}, args...)...) }
	const pairs = `[{"sourceTransportPort":1,"destinationTransportPort":2},` +
		`{"sourceTransportPort":3,"destinationTransportPort":4}]`
	Contains(t, asJSON("--elements", file("vendor.iespec"), converted("f.ipfix", "vendor-stl.ipfix")), pairs)
	listener := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
	run(t, probe, "replay", "--export", listener.URL(), file("vendor-stl.ipfix"))
	listener.Await(t, 1)
	replayed := Write(t, "f.ipfix", []byte(listener.Streams()[0]))
	Contains(t, asJSON("--elements", file("vendor.iespec"), replayed), pairs)
	exits(t, 3, probe, "dump", file("stl-late.ipfix")).says("needs template 300")
	Contains(t, string(Read(t, converted("f.ipfix", "opaque.ipfix"))), "case 4711 notes")
	clash := file("type-name-clash.ipfix")
	Contains(t, asJSON(clash), `"httpUserAgent_6871":"curl"`)
	Contains(t, asJSON("--fields", "6871/111", "--elements", file("clash.iespec"), clash), `{"6871/111":"curl"}`)
	Contains(t, asJSON(file("usec.xdr")), `{"t":-1,"`)
}

func TestTimesThatCountFromTheExportOutlastAMerge(t *testing.T) {
	t.Parallel()
	later := Write(t, "later.jsonl", []byte(`{"@exportTime":1800000000,"flowStartSeconds":"2027-01-15T08:00:00"}`))
	const byDelta = `{"@exportTime":1700000000,"sourceIPv4Address":"192.0.2.1",` +
		`"flowStartDeltaMicroseconds":2500000,"flowEndDeltaMicroseconds":0}`
	const byUptime = `{"@exportTime":1700000000,"sourceIPv4Address":"192.0.2.2",` +
		`"systemInitTimeMilliseconds":"2023-09-26T05:10:32.704","flowStartSysUpTime":1000,"flowEndSysUpTime":2000}`
	earlier := Write(t, "earlier.jsonl", []byte(byDelta+"\n\t\t"+byUptime))
	merged := temp(t, "f.ipfix")
	run(t, probe, "convert", "-o", merged, later, earlier)
	Contains(t, shown(t, "dump", merged),
		"2023-11-14 22:13:17.500 2.500 - 192.0.2.1", "2023-11-14 22:13:21.000 1.000 - 192.0.2.2")
}
