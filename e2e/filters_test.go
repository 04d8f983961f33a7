package e2e_test

// This file tests filters on fields and lists, as the commands take them.

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestFieldsListsAndRepeatedFiltersOnTheCommandLine(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.put("ports", []byte("\ufeff# web\r\n80\r\n"))
	sh.put("dport", nil)
	sh.put("both.yaml", []byte("filter: [port 9999, not port 53]\n"))
	for line, want := range map[string]string{
		"probe dump t.ipfix dport = 80":                                                     "80",
		"probe dump proto in udp,1 t.ipfix":                                                 "53",
		"probe dump t.ipfix destinationTransportPort '<' 80":                                "53",
		"probe dump t.ipfix not port in @ports":                                             "53",
		"cp ports 'web (2)'; probe dump t.ipfix port in '@web (2)'":                         "80",
		"echo 53 | probe dump t.ipfix port in @/dev/stdin":                                  "53",
		"cp t.ipfix a; cp t.ipfix in; probe dump t.ipfix a in tcp":                          "80 80 80",
		"probe dump --filter udp --filter 'port 53 or 80' t.ipfix":                          "53",
		"probe run -r t.pcap --no-sign -w - service = udp/53 | probe dump -":                "53",
		"probe run -r t.pcap --no-sign -w - --config both.yaml | probe dump -":              "80",
		"probe run -r t.pcap --no-sign -w - --filter tcp --filter ip | probe dump -":        "80",
		"echo 80 | probe run -r t.pcap --no-sign -w - port in @/dev/stdin >p; probe dump p": "80",
	} {
		Equal(t, line, sh.ports(line), want)
	}
	sh.run(2, "probe dump t.ipfix minimumTL = 3").says(`"minimumTTL"`)
	sh.run(2, "probe top t.ipfix host in @ports").says("ports: line 2")
	sh.run(2, "probe run -r t.pcap -w x event = denied").says(`can answer "event"`)
	sh.run(0, "probe dump t.ipfix port in @dport").says("has no values")
	sh.run(1, "probe run -r t.pcap -w ports --force port in @ports").says("it is the input")
	sh.run(1, "probe convert -o ports --format ipfix --force t.ipfix port in @ports").says("it is the input")
}

func TestAFilterFindsTheElementsThatFilesAndUsersDefine(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.put("e.iespec", []byte("tenant(9/1)<string>\n"))
	sh.put("f.jsonl", []byte(`{"destinationTransportPort":1,"tenant":"blue"}`+"\n"))
	var file []byte
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(message []byte) { file = append(file, message...) })
	tenant := ipfix.Element{ID: ipfix.EnterpriseID(9, 1), Name: "tenant", Type: ipfix.TypeString}
	typeRecord := ipfix.NewBuilder(256, 2)
	for _, n := range ipfix.TypeRecord(tenant) {
		typeRecord.Fixed(n.ID, n.Value)
	}
	typeRecord.Add(w)
	for i, name := range []string{"blue", "red sky"} {
		ipfix.NewBuilder(257, 0).Unsigned(ipfix.DestinationTransportPort, uint64(i+1)).
			Variable(tenant.ID, []byte(name)).Add(w)
	}
	w.Flush()
	sh.put("f.ipfix", file)
	Equal(t, "--elements", sh.ports("probe dump --elements e.iespec f.jsonl tenant = blue"), "1")
	Equal(t, "type records", sh.ports(`probe dump t.ipfix f.ipfix t.ipfix 'tenant = "red sky"'`), "2")
	Equal(t, "from a pipe", sh.ports("cat f.ipfix | probe dump - tenant != blue"), "2")
	sh.run(2, "probe dump f.ipfix tennant = blue").says(`did you mean "tenant"`)
}

func TestThousandsOfHostsAreAFilterAndFitTheHeadOfAFile(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	var words, list strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&words, "host 10.1.%d.%d or ", i/256, i%256)
		fmt.Fprintf(&list, "10.1.%d.%d\n", i/256, i%256)
	}
	sh.put("words", []byte(words.String()))
	sh.put("list", []byte(list.String()))
	Equal(t, "as words", sh.ports("probe dump t.ipfix $(cat words) port 80"), "80")
	sh.run(2, "probe dump t.ipfix host bad or $(cat words) port 80").says(`not "bad"`)
	sh.run(0, "probe run -r t.pcap -w long.ipfix $(cat words) host in @list or udp")
	Equal(t, "metered", sh.ports("probe dump long.ipfix"), "53")
	Contains(t, string(Read(t, sh.dir+"/long.ipfix")),
		fmt.Sprintf("SHA-256 %x", sha256.Sum256([]byte(words.String()+"host in @list or udp"))),
		fmt.Sprintf(`{"name":"list","values":5000,"sha256":"%x"}`, sha256.Sum256([]byte(list.String()))))
}

func TestListsAgreeWithTshark(t *testing.T) {
	t.Parallel()
	Tools(t, "tshark")
	sh := newShell(t)
	var frames [][]byte
	for i := range 250 {
		frames = append(frames, Ether(IP(fmt.Sprintf("10.0.%d.%d", i%5, i), "192.0.2.1"), UDP(9999, uint16(20000+i))))
	}
	var prefixes []string
	for i := range 1500 { // enough for the bitmaps
		prefixes = append(prefixes, fmt.Sprintf("10.%d.%d.%d/29", i/30, i%3, i*40%256))
	}
	sh.put("m.pcap", CaptureOf(time.Millisecond, frames...))
	sh.put("list", []byte(strings.Join(prefixes, "\n")))
	theirs := sh.run(0, "tshark -r m.pcap -T fields -e udp.dstport -Y 'ip.addr in {"+strings.Join(prefixes, ",")+"}'")
	want := strings.Fields(theirs.out.String())
	Between(t, "packets", len(want), 10, 200)
	for _, line := range []string{
		"probe run -r m.pcap --no-sign -w - net in @list | probe dump -",
		"probe run -r m.pcap --no-sign -w m.ipfix && probe dump m.ipfix host in @list",
		"probe dump m.ipfix sourceIPv4Address in @list",
	} {
		EqualSlices(t, line, slices.Sorted(strings.FieldsSeq(sh.ports(line))), want)
	}
}

func TestATranslatedDownloadIsHintedAtAndFound(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	const record = `{"sourceIPv4Address":%q,"destinationIPv4Address":%q,"sourceTransportPort":1,` +
		`"protocolIdentifier":6,"destinationTransportPort":2,"packetDeltaCount":1,"octetDeltaCount":%d,` +
		`"postNATSourceIPv4Address":%q,"postNATDestinationIPv4Address":%q}` + "\n"
	const inside, public, server = "192.0.2.10", "203.0.113.77", "198.51.100.20"
	sh.put("nat.jsonl", fmt.Appendf(nil, record+record,
		inside, server, 2000, public, server, server, public, 140000, server, inside))
	sh.run(0, "probe convert -o nat.ipfix nat.jsonl")
	const hint = "or nat host " + inside
	sh.run(0, "probe top --format json nat.ipfix host "+inside).says(`"octets":2000}`, hint)
	sh.run(0, "probe dump t.ipfix nat.ipfix host "+inside).says(hint)
	sh.run(0, "probe convert -o part.ipfix nat.ipfix host "+inside).says("1 flow record", hint)
	both := sh.run(0, "probe top --format json nat.ipfix host "+inside+" "+hint+" 2>&1")
	Equal(t, "both directions", both.out.String(), `{"flows":2,"packets":2,"octets":142000}`+"\n")
}

func TestAResetByTheServerIsFoundInABiflow(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	out, back := IP("10.0.0.1", "10.0.0.2"), IP("10.0.0.2", "10.0.0.1")
	sh.put("b.pcap", CaptureOf(time.Millisecond,
		Ether(out, TCP(1000, 80, flow.SYN, 0)), Ether(back, TCP(80, 1000, flow.RST|flow.ACK, 0)),
		Ether(out, TCP(1001, 443, flow.ACK, 0)), Ether(back, TCP(443, 1001, flow.ACK, 0))))
	sh.run(0, "probe run -r b.pcap --biflow -w b.ipfix")
	for line, want := range map[string]string{
		"probe dump b.ipfix flags R": "80", "probe dump b.ipfix not flags R": "443",
		"probe dump b.ipfix flags S and not flags A":                       "80",
		"probe convert --format ipfix -o - b.ipfix flags R | probe dump -": "80",
	} {
		Equal(t, line, sh.ports(line), want)
	}
}

func TestASearchOverAnAggregatedFloodWarns(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	var frames [][]byte
	for i := range 5000 {
		source := fmt.Sprintf("10.%d.%d.1", i%250, i/250)
		frames = append(frames, Ether(IP(source, "192.0.2.1"), UDP(uint16(1024+i), 53)))
	}
	sh.put("flood.pcap", CaptureOf(100*time.Microsecond, frames...))
	sh.run(0, "probe run -r flood.pcap --max-new-flows 100 -w flood.ipfix")
	sh.run(0, "probe dump flood.ipfix host 10.249.19.1").says("aggregated a flood")
	victim := sh.run(0, "probe top flood.ipfix dst host 192.0.2.1 2>&1").out.String()
	Equal(t, "a warning though the aggregates match", strings.Contains(victim, "may be missing"), false)
}
