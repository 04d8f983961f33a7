package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// anAfternoon returns flow records as JSON Lines, among which each question of docs/questions.md finds an answer.
func anAfternoon() []byte {
	var lines strings.Builder
	add := func(start, end, src, dst string, sport, dport, flags int, octets uint64) {
		fmt.Fprintf(&lines, `{"flowStartSeconds":"2026-01-31T%s","flowEndSeconds":"2026-01-31T%s",`+
			`"sourceIPv4Address":%q,"destinationIPv4Address":%q,"protocolIdentifier":6,`+
			`"sourceTransportPort":%d,"destinationTransportPort":%d,"tcpControlBits":%d,`+
			`"packetDeltaCount":%d,"octetDeltaCount":%d,"ingressInterface":1,"vlanId":%d}`+"\n",
			start, end, src, dst, sport, dport, flags, octets/1000+1, octets, 10+dport%2)
	}
	for port := range 40 {
		add("13:00:00", "13:00:00", "203.0.113.66", "192.0.2.1", 40000, 100+2*port, 2, 40)
	}
	add("13:00:01", "13:00:02", "192.0.2.1", "203.0.113.9", 22, 40000, 0x1a, 4000)
	add("13:00:00", "13:30:00", "192.0.2.7", "203.0.113.9", 40001, 443, 0x1a, 600e6)
	add("13:30:00", "13:50:00", "192.0.2.7", "203.0.113.9", 40001, 443, 0x18, 600e6)
	add("13:40:00", "13:40:00", "192.0.2.8", "198.51.100.53", 40002, 53, 0x1a, 200)
	add("13:40:00", "13:40:00", "192.0.2.9", "192.0.2.53", 40002, 53, 0x1a, 300)
	add("14:00:00", "14:05:00", "198.51.100.20", "192.0.2.9", 443, 40004, 0x18, 30e9)
	lines.WriteString(`{"observationTimeMilliseconds":"2026-01-31T13:10:00.000","natEvent":16,` +
		`"sourceIPv4Address":"10.0.0.11","postNATSourceIPv4Address":"203.0.113.77",` +
		`"portRangeStart":1536,"portRangeEnd":2047}` + "\n")
	lines.WriteString(`{"flowStartSeconds":"2026-01-31T13:20:00","dnsName":"typo.example","dnsResponseCode":3}` + "\n")
	return []byte(lines.String())
}

func TestTheManualsQuestionsGetTheirAnswers(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	Must(t, os.Mkdir(filepath.Join(dir, "flows"), 0o700))
	run(t, probe, "convert", "-o", filepath.Join(dir, "flows/f.ipfix"), Write(t, "f.jsonl", anAfternoon()))
	Must(t, os.WriteFile(filepath.Join(dir, "blocklist.txt"), []byte("198.51.100.48/28\n"), 0o600))
	// These are in the order of the manual's commands. ^ and $ stand for the start and the end of the output.
	answers := []string{
		"PACKETS 203.0.113.66 40 100.0% 1.6 kB 40 ████████████████$",
		"14:00:00 198.51.100.0/24 800.0 Mbit/s 30,000,000,000",
		`^{"src":"192.0.2.7","flows":2,"packets":1200002,"octets":1200000000}$`,
		"95th percentile 800.0 Mbit/s, mean 64.0 Mbit/s, peak 800.0 Mbit/s, over 13 intervals of 5m",
		"octets 2026-01-31T13:00:00.000Z 192.0.2.7 203.0.113.9 6 443 600000000 2026-01-31T13:30:00.000Z",
		"PACKETS 192.0.2.1 22 1 100.0%",
		"PACKETS 192.0.2.8 198.51.100.53 1 100.0%",
		"NOTES 2026-01-31 13:00:00.000 1800.000 tcp 192.0.2.7:40001",
		"^time,vlan,flows,packets,octets 2026-01-31T13:00:00Z,11,4,1200004,1200000500 " +
			"2026-01-31T13:00:00Z,10,41,45,5600 2026-01-31T13:00:00Z,,2,0,0 " +
			"2026-01-31T14:00:00Z,10,1,30000001,30000000000$",
		"SENT RECEIVED 192.0.2.9 30.0 GB 96.2% 30,000,002 2 300 B 30.0 GB",
		"198.51.100.20 tcp/443 30.0 GB",
		"DISTINCT:DPORT 203.0.113.66 1.6 kB 0.0% 40 40 40",
		"NOTES 2026-01-31 13:40:00.000 0.000 tcp 192.0.2.8:40002 198.51.100.53:53 1 200 SPA vlan 11$",
		"10.0.0.11 - - - port-block-allocated nat src 203.0.113.77 ports 1536-2047$",
		"typo.example 1 100.0%",
		"From 2026-01-31 00:00:00+01:00 to 2026-02-01 00:00:00+01:00 (Europe/Berlin)",
		"^$",
	}
	manual := string(Read(t, "../docs/questions.md"))
	commands := regexp.MustCompile("```sh\n(.*)\n```").FindAllStringSubmatch(manual, -1)
	Equal(t, "questions", len(commands), len(answers))
	for i, line := range commands {
		p := command(t, "bash", "-o", "pipefail", "-c", "PATH="+filepath.Dir(probe)+":$PATH; "+line[1])
		p.Dir = dir
		Contains(t, "^"+singleSpaced(p.start(nil).wait(0).out.String())+"$", answers[i])
	}
	Equal(t, "Parquet", string(Read(t, filepath.Join(dir, "day.parquet"))[:4]), "PAR1")
}

func TestRankingsAndFiltersAgreeWithNfdump(t *testing.T) {
	t.Parallel()
	flows := temp(t, "f.ipfix")
	run(t, probe, append([]string{"run", "-w", flows, "-r"}, Shared(t, "corpus/pcap/mixed-*.pcap")...)...)
	nfdump := nfcapd(t, func(url string) { run(t, probe, "replay", "--export", url, flows) })
	for _, c := range []struct{ by, theirs, format, filter, theirFilter string }{
		{"src,dst", "srcip,dstip", "%sa %da", "", "any"},
		{"proto,dport", "proto,dstport", "%pr %dp", "tcp or udp", "proto tcp or proto udp"},
		{"src", "srcip", "%sa", "octets > 1000 and packets <= 20", "bytes > 1000 and packets < 21"},
		{
			"dst", "dstip", "%da", "flags SA and not flags R and src port < 1024",
			"proto tcp and flags SA and not flags R and src port < 1024",
		},
		{
			"dst", "dstip", "%da", "duration > 0.1s and tcp and port != 443",
			"duration > 100 and proto tcp and not port 443",
		},
		{"src/16", "srcip4/16", "%sa", "ip", "ipv4"},
	} {
		var got []string
		for row := range strings.FieldsSeq(topCSV(t, "--by", c.by, "--filter", c.filter, flows)) {
			got = append(got, strings.NewReplacer(",", " ", "/16", "").Replace(row))
		}
		slices.Sort(got)
		want := nfdump(c.format+" %fl %pkt %byt", "-A", c.theirs, c.theirFilter)
		EqualSlices(t, c.by+" "+c.filter, got, want)
		AtLeast(t, "rows for "+c.filter, len(got), 2)
	}
}

func TestAnUnknownFieldOrWordGetsASuggestion(t *testing.T) {
	t.Parallel()
	flows := Write(t, "f.jsonl", anAfternoon())
	for args, hint := range map[string]string{
		"top --by src,dstport":     `"dport"`,
		"top --by scr":             `"src"`,
		"top --sort flow":          `"flows"`,
		"dump --sort durration":    `"duration"`,
		"dump --fields bytes":      `"octets"`,
		"top --by src/33":          "up to 32",
		"top --by src,src":         "twice",
		"dump --filter flags=syn":  "SA for SYN",
		"dump --filter octest>5":   `"octets"`,
		"top --every 1500ms":       "whole seconds",
		"dump --filter duration>x": "a time such as",
	} {
		exits(t, 2, probe, append(strings.Fields(args), flows)...).says(hint)
	}
	exits(t, 2, probe, "run", "-r", demoPcap(t), "-w", temp(t, "f.ipfix"), "octets > 5").says("only a finished record")
	run(t, probe, "run", "-r", pcapOf(t, NewFlows(9)...), "-w", temp(t, "f.ipfix"),
		"src port >= 7 and ether src 02:00:00:00:00:01").says("2 metered")
}

func TestAnonymizedAddressesMatchNfanonAndNothingElseLeaks(t *testing.T) {
	t.Parallel()
	const secret = "0x0123456789abcdef0123456789abcdeffedcba9876543210fedcba9876543210"
	key := Write(t, "key", []byte(secret+"\r\n"))
	flows, shared := temp(t, "f.ipfix"), temp(t, "shared.ipfix")
	run(t, probe, "run", "-w", flows, "-r", corpus(t, "mixed-big-example.pcap"), "ip")
	run(t, probe, "convert", "-o", shared, "--anonymize", key, flows)
	replay := func(url string) { run(t, probe, "replay", "--export", url, flows) }
	nfdump := nfcapd(t, replay, "nfanon", "-q", "-K", secret, "-r")
	addresses := Table(Dump(t, shared), "sourceIPv4Address", "destinationIPv4Address")
	Equal(t, "addresses", addresses, strings.Join(nfdump("%sa %da"), "\n"))
	Contains(t, ipfixDump(t, shared), "anonymizationTechnique : 6", "anonymizationFlags : 3")

	inputs := slices.Concat([]string{flows}, Shared(t, "corpus/netflow?/*.pcap"), Shared(t, "cases/exports/*.pcap"),
		Shared(t, "corpus/ipfix/[b-z][a-h,j-z]*.ipfix"), Shared(t, "cases/files/[ao]*.*"))
	inputs = slices.DeleteFunc(inputs, func(path string) bool { return strings.Contains(path, "cesnet") })
	host, err := os.Hostname()
	Must(t, err)
	identifying := regexp.MustCompile(`192\.0\.2\.|203\.0\.113\.|138\.187\.57|` +
		`MacAddress|Name"|Description|FrameSection|opaque|alice|\d/\d|"` + regexp.QuoteMeta(host) + `"`)
	for _, format := range []string{"jsonl", "ipfix", "xdr", "csv"} {
		out := temp(t, "f."+format)
		run(t, probe, append([]string{"convert", "--anonymize", key, "-o", out}, inputs...)...)
		text := string(Read(t, out))
		if format == "ipfix" || format == "xdr" {
			text = run(t, probe, "dump", "--all", "--format", "json", out).out.String()
			const totals = "top --scale --by proto,dport,label,start,duration -n 0 --format csv"
			after := shown(t, append(strings.Fields(totals), out)...)
			before := shown(t, append(strings.Fields(totals), inputs[:len(inputs)-2]...)...)
			AtLeast(t, format+": length of the totals", len(after), len(before)*99/100+1)
			Equal(t, format+": start of the totals", after[:2000], before[:2000])
		}
		Equal(t, format+": identifying text", identifying.FindString(text), "")
	}
	shortKey := Write(t, "short", []byte("hunter2\n"))
	exits(t, 1, probe, "convert", "-o", temp(t, "f.csv"), "--anonymize", shortKey, flows).
		says("it has 7 characters", "openssl rand")
}
