package e2e_test

import (
	"encoding/csv"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"

	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// appKeys are the elements that carry application metadata.
var appKeys = strings.Fields(`reverseFlowDeltaMilliseconds sslServerName tlsJa4 tlsAlpn tlsServerVersion
	dnsName dnsRRType dnsResponseCode dnsResponse
	httpRequestHost httpRequestMethod httpRequestTarget httpUserAgent httpStatusCode sshVersion sshServerVersion`)

func TestPublicCapturesGiveTsharksNames(t *testing.T) {
	t.Parallel()
	corpusNames := map[string]string{ // by our element's name
		"tlsJa4": "ja4", "sslServerName": "server_name", "dnsName": "dns_name", "sshVersion": "ssh_client",
		"httpRequestHost": "http_host", "httpRequestMethod": "http_method", "httpStatusCode": "http_status",
		"httpUserAgent": "http_user_agent",
	}
	for _, tsv := range Shared(t, "corpus/apps/*.tsv") {
		capture := strings.TrimSuffix(tsv, ".tsv")
		want := corpusTable(t, capture)
		totals := ByTuple(flowsOf(t, capture))
		for _, biflow := range []string{"--biflow=false", "--biflow"} {
			flows, p := meter(t, capture, "--apps", "all", biflow)
			p.says("; 0 given up")
			rows := map[string]bool{}
			records := Dump(t, flows)
			for _, r := range records {
				src := r.Get("sourceIPv4Address", "sourceIPv6Address")
				dst := r.Get("destinationIPv4Address", "destinationIPv6Address")
				tuple := src + " " + dst + " " +
					r.Get("protocolIdentifier", "sourceTransportPort", "destinationTransportPort")
				if !strings.Contains(want, tuple) { // the table has the connection in its other direction
					tuple = dst + " " + src + " " +
						r.Get("protocolIdentifier", "destinationTransportPort", "sourceTransportPort")
				}
				for key, name := range corpusNames {
					if r[key] != nil {
						rows[fmt.Sprintln(tuple, name, r.Get(key))] = true
					}
				}
			}
			Equal(t, filepath.Base(capture)+" "+biflow, strings.Join(slices.Sorted(maps.Keys(rows)), ""), want)
			if biflow != "--biflow" {
				Equal(t, filepath.Base(capture)+": totals", ByTuple(records), totals)
			}
		}
	}
}

func TestAppsChangeNoCountInAnyCapture(t *testing.T) {
	t.Parallel()
	isTable := func(path string) bool { return strings.HasSuffix(path, ".tsv") }
	captures := slices.DeleteFunc(Shared(t, "corpus/[ph][ce]*/*.pcap*"), isTable) // pcap and headers
	var totals []string
	for _, apps := range []string{"none", "all"} {
		flows := temp(t, "f.ipfix")
		args := slices.Concat([]string{"run", "-r"}, captures, []string{"-w", flows, "--apps", apps})
		command(t, probe, args...).start(nil).finish()
		totals = append(totals, ByTuple(Dump(t, flows)))
	}
	Equal(t, "totals", totals[1], totals[0])
	AtLeast(t, "tuples", strings.Count(totals[0], "\n"), 1001)
}

// applications returns the frames of an exchange in each protocol that --apps reads, between client and the lab's host
// and inside the headers of outer. The HTTP request has text that is hostile to spreadsheets and terminals.
func applications(outer Layer, client string) [][]byte {
	var frames [][]byte
	up, down := Stack(outer, IP(client, netlab.Target4)), Stack(outer, IP(netlab.Target4, client))
	for _, packet := range (Initial{KeyedBy: client}).Initials(GoHello("quic.example.com")) {
		frames = append(frames, Ether(up, UDP(50000, 443), Raw(0, 0, packet...)))
	}
	for _, name := range []string{"a.example.com", "1234"} {
		frames = append(frames, Ether(up, UDP(50000, 53), Raw(0, 0, Question(name, 1)...)))
	}
	answer := Answer("1234", 1, "192.0.2.7", "2001:db8::7")
	frames = append(frames, Ether(down, UDP(53, 50000), Raw(0, 0, answer...)))
	connect := func(port uint16, size int, request, response []byte) {
		c := Connect(outer, client, netlab.Target4, 50000, port)
		frames = slices.Concat(frames, c.Open(), c.Client.Stream(request, size), c.Server.Send(response))
	}
	paddedHello := HelloTo("TLS.example.com", HelloExtension(21, make([]byte, 16000)))
	connect(443, 8000, Records(paddedHello), Records(ServerHello(ALPN("h2"))))
	request := "GET /a?b HTTP/1.1\r\nCookie: " + strings.Repeat("c", 2000) + "\r\n" +
		"Host: =cmd|'x'!A1\r\nUser-Agent: \x1b[2J\"\xff\r\n\r\n"
	connect(80, 1400, []byte(request), []byte("HTTP/1.1 200 OK\r\n\r\n"))
	connect(22, 1400, []byte("SSH-2.0-client\r\n"), []byte("SSH-2.0-server\r\n"))
	return frames
}

func TestMetadataReachesEveryOutput(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, applications(Stack(VLAN(7), To4, VXLAN(1), MACs(3, 4)), "198.51.100.1")...)
	udp, tcp := ListenUDP(t, InOwnNamespace), ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
	kafka := cluster(t)
	dir := t.TempDir()
	collector, at := collect(t, dir, udpAndTCP)
	flows, p := meter(t, capture, "--apps", "all", "--export", udp.URL(), "--export", tcp.URL(),
		"--export", "udp://"+at[0], "--export", "kafka://"+kafka.ListenAddrs()[0]+"/flows")
	p.says("13 read = 2 tls + 1 quic + 3 dns + 2 http + 2 ssh + 3 rtt; 0 given up", "1 next DNS question")
	records := Dump(t, flows)
	want := Table(records, appKeys...)
	withoutJA4 := slices.DeleteFunc(slices.Clone(appKeys), func(key string) bool { return key == "tlsJa4" })
	Equal(t, "values", Table(records, withoutJA4...), `1 =cmd|'x'!A1 GET /a \\x1b[2J\"\\xff
1 SSH-2.0-client
1 TLS.example.com
1234 1
1234 1 0 192.0.2.7,2001:db8::7
200
SSH-2.0-server
a.example.com 1
h2 771
quic.example.com`)
	Contains(t, run(t, probe, "dump", "--format", "json", flows).out.String(), `"dnsName":"1234"`)
	Equal(t, "over UDP", Table(udp.Await(t, len(records)), appKeys...), want)
	Equal(t, "over TCP", Table(tcp.Await(t, len(records)), appKeys...), want)
	fromKafka, _ := consume(t, kafka, len(records), jsonDecoder(t))
	Equal(t, "through Kafka", Table(fromKafka, appKeys...), want)
	collector.stop()
	Equal(t, "collected", Table(Dump(t, dir), appKeys...), want)
	for _, name := range []string{"f.jsonl", "f.xdr", "f.ipfix"} {
		out := temp(t, name)
		run(t, probe, "convert", "-o", out, flows)
		Equal(t, name, Table(dump(t, out), appKeys...), want)
		names := shown(t, "dump", "--fields", "name", "--sort", "name", out, "name example.com")
		Equal(t, name+" by name", names, "name a.example.com quic.example.com tls.example.com")
	}

	table := temp(t, "f.csv")
	run(t, probe, "run", "-r", capture, "--apps", "http", "-w", table)
	rows, err := csv.NewReader(strings.NewReader(string(Read(t, table)))).ReadAll()
	Must(t, err)
	if !slices.Contains(slices.Concat(rows...), "'=cmd|'x'!A1") {
		t.Errorf("no cell has the host name with a quote that keeps a spreadsheet from running it: %q", rows)
	}
	type row struct {
		Name   string `parquet:"dnsName,optional"`
		Status int32  `parquet:"httpStatusCode,optional"`
	}
	table = temp(t, "f.parquet")
	run(t, probe, "convert", "-o", table, flows)
	typed, err := parquet.ReadFile[row](table)
	Must(t, err)
	for _, wanted := range []row{{Name: "1234"}, {Status: 200}} {
		if !slices.Contains(typed, wanted) {
			t.Errorf("Parquet rows: got %+v, want %+v among them", typed, wanted)
		}
	}

	Contains(t, shown(t, "dump", flows), "TLS.example.com SA vni 1", "quic.example.com vni 1")
	Contains(t, shown(t, "top", "--by", "name", flows), "FLOWS tls.example.com 16.")
	Contains(t, ipfixDump(t, flows, "--rfc5610"),
		"sslServerName : (len: 15) TLS.example.com", "tlsJa4 : (len: 36) q13d", "tlsServerVersion : 771",
		"dnsResponse : (len: 21) 192.0.2.7,2001:db8::7", "sshServerVersion : (len: 14) SSH-2.0-server",
		"reverseFlowDeltaMilliseconds : 1", "httpStatusCode : 200")
	lines := nfcapd(t, func(url string) { run(t, probe, "run", "-r", capture, "--apps", "all", "--export", url) })
	Equal(t, "totals in nfdump, which skips the metadata", sumRows(lines(nfdumpColumns)), ByTuple(records))
}

func TestTsharkReadsTheSameNamesInGeneratedTraffic(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, applications(Stack(), "198.51.100.1")...)
	tshark := run(t, "tshark", "-r", capture, "-T", "fields",
		"-e", "tls.handshake.extensions_server_name", "-e", "dns.qry.name", "-e", "ssh.protocol")
	want := strings.Join(slices.Sorted(strings.FieldsSeq(tshark.out.String())), "\n")
	records := flowsOf(t, capture, "--apps", "all")
	Equal(t, "names", Table(records, "sslServerName", "dnsName", "sshVersion", "sshServerVersion"), want)
}

func TestRecordsWithoutMetadataKeepTheirTemplates(t *testing.T) {
	t.Parallel()
	templates := func(flags ...string) string {
		flows, _ := meter(t, assorted(t), flags...)
		text := ipfixDump(t, flows, "--templates")
		return text[strings.Index(text, "tid:  1"):strings.LastIndex(text, "icmpTypeCode")]
	}
	Equal(t, "templates", templates("--apps", "all"), templates())
}

func TestLongValuesAreShortenedToFitADatagram(t *testing.T) {
	t.Parallel()
	host, long := strings.Repeat("h", 250), strings.Repeat("é", 250)
	request := "GET /" + long + " HTTP/1.1\r\nHost: " + host + "\r\nUser-Agent: " + long + "\r\n\r\n"
	capture := pcapOf(t, Connect(Stack(), "198.51.100.1", "192.0.2.1", 1, 80).Client.Send([]byte(request))...)
	for size, want := range map[int]string{1400: "250 501 500", 1200: "250 501 350", 512: "250 163 0", 256: "0 0 0"} {
		udp := ListenUDP(t, InOwnNamespace)
		p := run(t, probe, "run", "-r", capture, "--apps", "all", "--export", fmt.Sprint(udp.URL(), "?size=", size))
		r := udp.Await(t, 1)[0]
		got := fmt.Sprint(len(r.Get("httpRequestHost")), len(r.Get("httpRequestTarget")), len(r.Get("httpUserAgent")))
		Equal(t, fmt.Sprint("lengths within ", size), got, want)
		p.saysOnlyIf(size < 1400, "1 had no room for all their metadata")
		for _, message := range Messages(t, udp.Stream.String()) {
			AtMost(t, "a message's length", len(message), size)
		}
	}
}

func TestWhatIsGivenUpIsInTheSummaryAndTheFile(t *testing.T) {
	t.Parallel()
	cutHello := Records(HelloTo("a"))[:50]
	frames := Connect(Stack(), "198.51.100.1", "192.0.2.1", 1, 443).Client.Send(cutHello)
	flows, p := meter(t, pcapOf(t, frames...), "--apps", "tls,quic")
	p.says("0 read; 1 given up = 1 incomplete")
	Contains(t, shown(t, "dump", "--all", flows), `"apps":["tls","quic"]`, `"metadataGivenUp":{"incomplete":1,`)
	Contains(t, shown(t, "top", "--by", "tlsJa4", "--format", "json", flows), `{"tlsJa4":null,"flows":1,`)
	exits(t, 2, probe, "run", "-r", demoPcap(t), "-w", flows, "--apps", "ssl").says(`did you mean "tls"`)
}
