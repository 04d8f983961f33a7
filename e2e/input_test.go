package e2e_test

import (
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestEachSmallHeaderCaseGivesItsFlow(t *testing.T) {
	t.Parallel()
	for _, capture := range Shared(t, "cases/headers/*") {
		flows, _ := meter(t, capture)
		want := "192.0.2.1 198.51.100.2 6 40000 9000 3 300\n"
		if strings.Contains(capture, "length-beyond") {
			want = strings.Replace(want, "300", "765", 1)
		}
		Equal(t, filepath.Base(capture), ByTuple(Dump(t, flows)), want)
	}
}

// The headers are built by our own understanding, so tshark has to agree.
func TestTsharkFindsTheSamePacketsUnderEachHeader(t *testing.T) {
	t.Parallel()
	headers := SwitchTags()
	for name, tunnel := range Tunnels() {
		headers[name] = Stack(IP("203.0.113.1", "203.0.113.2"), tunnel)
	}
	var frames [][]byte
	var want []string
	for i, name := range slices.Sorted(maps.Keys(headers)) {
		inner := Stack(IP("192.0.2.1", "192.0.2.2"), TCP(uint16(50000+i), 9, 0, 0), Payload(i))
		frames = append(frames, Ether(VLAN(5), headers[name], inner))
		want = append(want, fmt.Sprint(50000+i, " ", 40+i))
	}
	capture := pcapOf(t, frames...)
	flows, _ := meter(t, capture)
	Equal(t, "ours", Table(Dump(t, flows), "sourceTransportPort", "octetDeltaCount"), strings.Join(want, "\n"))
	theirs := run(t, "tshark", "-r", capture, "-T", "fields", "-E", "occurrence=l", "-E", "separator=/s",
		"-e", "tcp.srcport", "-e", "ip.len").out.String()
	Equal(t, "tshark's", strings.TrimSpace(theirs), strings.Join(want, "\n"))
}

func TestEveryFormOfACaptureGivesTheSameFlows(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, NewFlows(3000)...)
	want := Without(flowsOf(t, capture))
	erf := Write(t, "erf", ERFOf(Spaced(Epoch, time.Millisecond, NewFlows(3000)...)))
	run(t, "editcap", "-F", "pcapng", erf, erf+".pcapng")
	for _, path := range []string{erf, erf + ".pcapng"} {
		Equal(t, path, Without(flowsOf(t, path)), want)
	}
	parts := slices.Collect(slices.Chunk(Read(t, capture), 100_000))
	for _, compressor := range [][]string{
		{"xz"}, {"xz", "-T2", "--block-size=30000"}, {"lz4"}, {"lz4", "-B4", "-BD"}, {"lz4", "-l"},
	} {
		var packed []byte
		for _, part := range parts { // several streams in one file, as after `cat`
			p := run(t, compressor[0], append(compressor[1:], "-c", Write(t, "part", part))...)
			packed = append(packed, p.out.String()...)
		}
		Equal(t, fmt.Sprint(compressor), Without(flowsOf(t, Write(t, "packed", packed))), want)
		cut := Write(t, "cut", packed[:len(packed)-50])
		exits(t, 3, probe, "run", "-r", cut, "-w", temp(t, "flows")).says("cut short")
	}
}

func TestAnotherFormatIsNamedWithACommandThatWorks(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, NewFlows(3)...)
	for format, name := range map[string]string{
		"snoop": "snoop", "netmon2": "Network Monitor", "ngsniffer": "Sniffer", "ngwsniffer_2_0": "NetXray",
		"observer": "Observer", "visual": "Visual", "5views": "5View", "nettl": "nettl", "lanalyzer": "LANalyzer",
		"k12text": "K12",
	} {
		dir := t.TempDir()
		other := filepath.Join(dir, "it's a trace")
		run(t, "editcap", "-F", format, capture, other)
		said := exits(t, 1, probe, "run", "-r", other, "-w", temp(t, "flows")).says(name, "editcap").err.String()
		if format == "snoop" {
			converting := command(t, "sh", "-c", regexp.MustCompile(`editcap.*pcapng`).FindString(said))
			converting.Dir = dir
			converting.start(nil).wait(0)
			Equal(t, "records", len(flowsOf(t, filepath.Join(dir, "capture.pcapng"))), 3)
		}
	}
}

func TestUnknownHeadersAreNamedAndWarnedOf(t *testing.T) {
	t.Parallel()
	ip := NewFlows(1)[0]
	arp, unknown := Ether(Raw(0x0806, 0)), Ether(VLAN(5), Raw(0xabcd, 0))
	_, p := meter(t, pcapOf(t, ip, unknown, unknown, arp))
	p.says("most frames are not IP", "not IP   2 of 0xabcd, 1 of 0x0806 (ARP)")
	_, p = meter(t, pcapOf(t, ip, arp, arp, arp, unknown))
	p.neverSays("WARN") // ARP is no sign of a header that the probe cannot decode
}
