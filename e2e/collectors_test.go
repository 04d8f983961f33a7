package e2e_test

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/testenv"
	. "flowprobe/internal/traffic"
)

// freePort returns a loopback port that was unused a moment ago.
func freePort(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	Must(t, l.Close())
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

// nfcapd collects what send sends to url, and returns nfdump's lines for a format.
func nfcapd(t *testing.T, send func(url string)) (lines func(format string) []string) {
	dir, port := t.TempDir(), freePort(t)
	daemon := command(t, "nfcapd", "-b", "127.0.0.1", "-p", port, "-w", dir).start(nil).await("Startup")
	send("udp://127.0.0.1:" + port)
	awaitDrained(t, port)
	daemon.stop()
	return func(format string) (lines []string) {
		for line := range strings.Lines(run(t, "nfdump", "-R", dir, "-q", "-N", "-6", "-o", "fmt:"+format).out.String()) {
			lines = append(lines, strings.Join(strings.Fields(line), " "))
		}
		slices.Sort(lines)
		return lines
	}
}

// awaitDrained waits until a UDP socket is bound to port and has nothing queued.
func awaitDrained(t *testing.T, port string) {
	n, err := strconv.Atoi(port)
	Must(t, err)
	drained := regexp.MustCompile(fmt.Sprintf(`:%04X 0+:0000 07 0+:0+ `, n))
	Equal(t, "the collector is ready", eventually(func() bool { return drained.Match(Read(t, "/proc/net/udp")) }), true)
	time.Sleep(100 * time.Millisecond)
}

func TestNfdumpScalesSampledFlows(t *testing.T) {
	capture := pcapOf(t, slices.Repeat([][]byte{Ether(to4, UDP(1, 2), Payload(72))}, 5000)...)
	lines := nfcapd(t, func(url string) {
		run(t, probe, "run", "-r", capture, "--export", url, "--sample", "100").says("5,000 received = 50 metered + 4,950 not sampled")
	})
	Equal(t, "packets and octets", fmt.Sprint(lines("%pkt %byt")), "[5000 500000]")
}
