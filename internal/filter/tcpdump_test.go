package filter_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"testing"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// primitives are terms that both tcpdump and this package take.
var primitives = []string{
	"ip", "ip6", "tcp", "udp", "icmp", "icmp6", "sctp", "proto 17", `ip proto \tcp`, "ip6 proto 132",
	"host 10.0.0.1", "src 10.0.1.2", "dst host fd00::1", "ip host 10.0.0.1 or 10.0.1.2",
	"src and dst net 10.0.0", "net 10.0.1.0/24", "dst net 10.0.0.0 mask 255.255.255.0", "ip6 src net fd00::/127",
	"port 80", "port 80 or 443", "tcp dst port (53 or 80)", "port 80 and not 53",
	"udp src port 53", "src or dst port 0x1bb", "portrange 50-100", "sctp dst portrange 80-443", "port not 80",
	"dst port 1 or 3 or 4 or 5 or 6 or 7 or 8 or 53", // long enough to become sets
	"src host 1.1.1.1 or 1.1.1.2 or 1.1.1.3 or 1.1.1.4 or 1.1.1.5 or ::6 or fd00::2 or 10.0.0.2",
}

// randomFilter joins primitives without brackets as well as with, to test precedence.
func randomFilter(r *rand.Rand, depth int) string {
	pick := func(choices ...string) string { return choices[r.IntN(len(choices))] }
	if depth == 0 {
		return pick("", "", "not ", "!") + pick(primitives...)
	}
	text := randomFilter(r, depth-1) + pick(" and ", " or ", " &&", " || ") + randomFilter(r, r.IntN(depth))
	return fmt.Sprintf(pick("%s", "%s", "(%s)", "not (%s)"), text)
}

func TestFilterAgreesWithTcpdump(t *testing.T) {
	Tools(t, "tcpdump")
	var frames [][]byte
	for _, hosts := range [][]string{{"10.0.0.1", "10.0.0.2", "10.0.1.2"}, {"fd00::1", "fd00::2"}} {
		for i := range len(hosts) * len(hosts) {
			ip, icmp := IP(hosts[i/len(hosts)], hosts[i%len(hosts)]), ICMP(0, 80)
			if len(hosts) == 2 {
				icmp = ICMPv6(0, 80)
			}
			frames = append(frames, Ether(ip, icmp))
			for _, ports := range [][2]uint16{{53, 80}, {80, 443}, {443, 53}, {1, 2}} {
				src, dst := ports[0], ports[1]
				for _, transport := range []Layer{TCP(src, dst, flow.ACK, 0), UDP(src, dst), SCTP(src, dst)} {
					frames = append(frames, Ether(ip, transport))
				}
			}
		}
	}
	capture := CaptureOf(time.Millisecond, frames...)
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 60 {
		expression := randomFilter(random, i%4)
		tcpdump := exec.Command("tcpdump", "-O", "-r", "-", "-w", "-", expression)
		tcpdump.Stdin = bytes.NewReader(capture)
		kept, err := tcpdump.Output()
		Must(t, err)
		cfg := MeterConfig()
		want, _ := MeterFile(t, cfg, kept, nil)
		cfg.Decode.Filter, err = filter.Compile(expression)
		Must(t, err)
		got, _ := MeterFile(t, cfg, capture, nil)
		Equal(t, expression, ByTuple(Dump(t, got)), ByTuple(Dump(t, want)))
	}
}
