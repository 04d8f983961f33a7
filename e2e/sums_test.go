package e2e_test

import (
	"fmt"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func topCSV(t *testing.T, args ...string) string {
	return strings.Join(strings.Fields(run(t, probe, append([]string{"top", "-n", "0", "--format", "csv"}, args...)...).out.String())[1:], " ")
}

func TestTopAnswersTheSameFromBiflows(t *testing.T) {
	t.Parallel()
	capture, plain, paired, lines := corpus(t, "mixed-big-example.pcap"), temp(t, "plain.ipfix"), temp(t, "paired.ipfix"), temp(t, "paired.jsonl")
	run(t, probe, "run", "-r", capture, "-w", plain)
	run(t, probe, "run", "-r", capture, "-w", paired, "--biflow")
	run(t, probe, "convert", "-o", lines, paired)
	for _, filter := range []string{"src net 10.0.0.0/24 and not dst net 10.0.0.0/24", "flags SA and src port < 1024", "dst port 53", "src host 212.199.202.9", "octets > 30K", "port 80"} {
		want := topCSV(t, "--by", "src,dst,sport,dport", plain, filter)
		Equal(t, filter+" finds some", want != "", true)
		Equal(t, filter, topCSV(t, "--by", "src,dst,sport,dport", paired, filter), want)
		Equal(t, filter+" in JSON", topCSV(t, "--by", "src,dst,sport,dport", lines, filter), want)
	}
	run(t, probe, "dump", "--fields", "src,octets", paired).says("roctets are the replies")
	Contains(t, topCSV(t, "--by", "octets", plain), strings.Fields(run(t, probe, "dump", "--fields", "roctets", "--sort", "roctets", "-n", "1", paired).out.String())[1]+",1,")
}

// reports returns records of flow 7 or 8, each with its start, its end and a count.
func reports(t *testing.T, element string, rows ...string) string {
	var lines []byte
	for _, row := range rows {
		f := strings.Fields(row)
		lines = fmt.Appendf(lines, `{"flowId":%s000000000,"flowStartSeconds":"2026-01-01T%s:00","flowEndSeconds":"2026-01-01T%s:00","packetDeltaCount":0,%q:%s}`+"\n", f[0], f[1], f[2], element, f[3])
	}
	return Write(t, "f.jsonl", lines)
}

func TestARangeOfTimeHasItsShareOfEachFlow(t *testing.T) {
	t.Parallel()
	const day = "2026-01-01T"
	flows := reports(t, "octetDeltaCount", "7 13:00 14:00 6000", "8 13:55 14:10 300", "8 14:04 14:04 7")
	Equal(t, "one interval", topCSV(t, "--every", "5m", "--from", "14:00", "--to", "14:01", flows), day+"14:00:00Z,1,0,107")
	Equal(t, "silence", topCSV(t, "--every", "2h", "--from", "10:30", "--to", "17:00", flows), day+"10:00:00Z,0,0,0 "+day+"12:00:00Z,2,0,6100 "+day+"14:00:00Z,1,0,207 "+day+"16:00:00Z,0,0,0")
	Contains(t, shown(t, "top", "--every", "5m", "--from", "2026-01-01", "--to", "2026-01-02", flows), "95th percentile 0 bit/s", "over 288 intervals")
	Contains(t, shown(t, "top", "--from", "14:00", "--to", "14:05", flows), "all of 2 flows that reached beyond")
	totals := reports(t, "octetTotalCount", "7 13:00 13:30 1000000", "7 13:00 14:00 1000100", "7 13:00 14:30 1000200")
	Equal(t, "running totals", topCSV(t, "--every", "30m", "--from", "14:01", totals), day+"14:00:00Z,1,0,100")
	Contains(t, shown(t, "top", reports(t, "octetDeltaCount", "7 13:00 13:00 18446744073709551615", "8 13:00 13:00 5")), "more than 64 bits")
}

func TestAnonymizedIdentifiersTellApartButTellNothing(t *testing.T) {
	t.Parallel()
	key, out := Write(t, "key", []byte(strings.Repeat("k", 32))), temp(t, "f.jsonl")
	run(t, probe, "convert", "--anonymize", key, "-o", out, reports(t, "octetTotalCount", "7 13:00 13:30 1000", "8 13:00 13:30 1000"), Shared(t, "corpus/ipfix/viptela.ipfix")[0])
	Equal(t, "octets", topCSV(t, out, "not ip"), "2,0,2000")
	for _, id := range []string{"7000000000", "2887138561"} { // the router's domain is its address
		Equal(t, id, strings.Contains(string(Read(t, out)), id), false)
	}
}
