package e2e_test

import (
	"fmt"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// topCSV runs `probe top` for all groups, and returns its CSV rows without the header, separated by spaces.
func topCSV(t *testing.T, args ...string) string {
	p := run(t, probe, append([]string{"top", "-n", "0", "--format", "csv"}, args...)...)
	return strings.Join(strings.Fields(p.out.String())[1:], " ")
}

func TestTop(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t), "--biflow")
	Contains(t, shown(t, "top", "-n", "1", flows),
		"5 flows, 368 packets, 234,666 octets", "bit/s │", "2009-02-13 23:31:30",
		"198.51.100.7 172.9 kB 73.7% 122 1 █", "443/tcp 178.0 kB", "16001 10.0 kB")
}

func TestTopAnswersTheSameFromBiflows(t *testing.T) {
	t.Parallel()
	capture := corpus(t, "mixed-big-example.pcap")
	plain, paired := temp(t, "plain.ipfix"), temp(t, "paired.ipfix")
	lines := temp(t, "paired.jsonl")
	run(t, probe, "run", "-r", capture, "-w", plain)
	run(t, probe, "run", "-r", capture, "-w", paired, "--biflow")
	run(t, probe, "convert", "-o", lines, paired)
	for _, filter := range []string{
		"src net 10.0.0.0/24 and not dst net 10.0.0.0/24", "flags SA and src port < 1024", "dst port 53",
		"src host 212.199.202.9", "octets > 30K", "port 80",
	} {
		want := topCSV(t, "--by", "src,dst,sport,dport", plain, filter)
		AtLeast(t, "rows for "+filter, len(strings.Fields(want)), 1)
		Equal(t, filter, topCSV(t, "--by", "src,dst,sport,dport", paired, filter), want)
		Equal(t, filter+" in JSON", topCSV(t, "--by", "src,dst,sport,dport", lines, filter), want)
	}
	run(t, probe, "dump", "--fields", "src,octets", paired).says("roctets are the replies")
	largestReply := strings.Fields(shown(t, "dump", "--fields", "roctets", "--sort", "roctets", "-n", "1", paired))[1]
	Contains(t, topCSV(t, "--by", "octets", plain), largestReply+",1,")
}

// flowReports writes a file of JSON Lines with a record for each row, and returns its path. A row has four words: the
// first digit of the flowId, the start and the end as HH:MM, and the value of element.
func flowReports(t *testing.T, element string, rows ...string) string {
	const record = `{"flowId":%s000000000,"flowStartSeconds":"2026-01-01T%s:00","flowEndSeconds":"2026-01-01T%s:00",` +
		`"packetDeltaCount":0,%q:%s}` + "\n"
	var lines []byte
	for _, row := range rows {
		words := strings.Fields(row)
		lines = fmt.Appendf(lines, record, words[0], words[1], words[2], element, words[3])
	}
	return Write(t, "f.jsonl", lines)
}

func TestARangeOfTimeHasItsShareOfEachFlow(t *testing.T) {
	t.Parallel()
	const day = "2026-01-01T"
	flows := flowReports(t, "octetDeltaCount", "7 13:00 14:00 6000", "8 13:55 14:10 300", "8 14:04 14:04 7")
	Equal(t, "one interval", topCSV(t, "--every", "5m", "--from", "14:00", "--to", "14:01", flows),
		day+"14:00:00Z,1,0,107")
	Equal(t, "silence", topCSV(t, "--every", "2h", "--from", "10:30", "--to", "17:00", flows),
		day+"10:00:00Z,0,0,0 "+day+"12:00:00Z,2,0,6100 "+day+"14:00:00Z,1,0,207 "+day+"16:00:00Z,0,0,0")
	Contains(t, shown(t, "top", "--every", "5m", "--from", "2026-01-01", "--to", "2026-01-02", flows),
		"95th percentile 0 bit/s", "over 288 intervals")
	Contains(t, shown(t, "top", "--from", "14:00", "--to", "14:05", flows), "all of 2 flows that reached beyond")
	totals := flowReports(t, "octetTotalCount",
		"7 13:00 13:30 1000000", "7 13:00 14:00 1000100", "7 13:00 14:30 1000200")
	Equal(t, "running totals", topCSV(t, "--every", "30m", "--from", "14:01", totals), day+"14:00:00Z,1,0,100")
	overflowing := flowReports(t, "octetDeltaCount", "7 13:00 13:00 18446744073709551615", "8 13:00 13:00 5")
	Contains(t, shown(t, "top", overflowing), "more than 64 bits")
}

func TestAnonymizedIdentifiersStayDistinctButRevealNothing(t *testing.T) {
	t.Parallel()
	key := Write(t, "key", []byte(strings.Repeat("k", 32)))
	out := temp(t, "f.jsonl")
	twoFlows := flowReports(t, "octetTotalCount", "7 13:00 13:30 1000", "8 13:00 13:30 1000")
	run(t, probe, "convert", "--anonymize", key, "-o", out, twoFlows, Shared(t, "corpus/ipfix/viptela.ipfix")[0])
	Equal(t, "octets", topCSV(t, out, "not ip"), "2,0,2000")
	for _, id := range []string{"7000000000", "2887138561"} { // a flowId, and the router's domain, which is its address
		Equal(t, "occurrences of "+id, strings.Count(string(Read(t, out)), id), 0)
	}
}
