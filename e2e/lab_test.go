package e2e_test

import (
	"cmp"
	"errors"
	"io"
	"net"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// lab is a host for the probe, and one that feeds its ports.
type lab struct {
	t            *testing.T
	host, sender *netlab.Host
	method       string
	card         string // the kind of emulated card that ports are, if they are no veth
	mtu          int    // of such cards
}

func newLab(t *testing.T) *lab {
	return &lab{t: t, host: Host(t), sender: Host(t), method: "afpacket", mtu: 9000}
}

// port gives the probe's host an interface, and returns its other end.
func (l *lab) port(name string) *netlab.Wire {
	l.t.Helper()
	if l.card != "" {
		return l.cardPort(name)
	}
	wire, err := l.host.Mirror(l.sender, name)
	Must(l.t, err)
	l.t.Cleanup(wire.Close)
	return wire
}

// run starts a live capture and waits until it is on. Unless a test asks for
// it, no flow ends because the machine is slow.
func (l *lab) run(args ...string) *process {
	l.t.Helper()
	return command(l.t, probe, append([]string{"run", "--capture", l.method, "--ring-size", "8MB", "--idle-timeout", "10m", "--active-timeout", "10m"}, args...)...).start(l.host).await("capturing")
}

// eachMethod runs a test with both capture methods.
func eachMethod(t *testing.T, test func(t *testing.T, l *lab)) {
	for _, method := range []string{"afpacket", "ebpf"} {
		t.Run(method, func(t *testing.T) {
			l := newLab(t)
			l.method = method
			test(t, l)
		})
	}
}

// eachLink runs a test with both methods, on veth pairs and on the emulated
// cards that there are.
func eachLink(t *testing.T, test func(t *testing.T, l *lab)) {
	for _, card := range append([]string{""}, emulatedCards...) {
		t.Run(cmp.Or(card, "veth"), func(t *testing.T) {
			eachMethod(t, func(t *testing.T, l *lab) {
				l.card = card
				test(t, l)
			})
		})
	}
}

// capture returns the records of whatever send sends.
func (l *lab) capture(send func(*process), args ...string) ([]Record, *process) {
	l.t.Helper()
	flows := temp(l.t, "flows.ipfix")
	p := l.run(append(args, "-w", flows, "--metrics", metricsAddress)...)
	send(p)
	p.stop()
	return dump(l.t, flows), p
}

func (l *lab) sending(wire *netlab.Wire, frames ...[]byte) func(*process) {
	return func(*process) { l.deliver(wire, frames...) }
}

// deliver sends IP frames to a probe that serves metrics, and waits until it
// has accounted for them.
func (l *lab) deliver(wire *netlab.Wire, frames ...[]byte) {
	l.awaitPath(wire)
	before := l.accounted()
	burst := len(frames)
	if l.card != "" {
		burst = 32 // qemu reorders the frames that find a card's ring full
	}
	for some := range slices.Chunk(frames, burst) {
		arrived := l.arrivedOnCards()
		flood(l.t, []*netlab.Wire{wire}, some)
		for deadline := time.Now().Add(time.Second); l.card != "" && l.arrivedOnCards() < arrived+len(some) && time.Now().Before(deadline); {
			time.Sleep(time.Millisecond)
		}
	}
	l.awaitAccounted(before + len(frames))
}

// awaitPath sends frames that are not IP until one arrives. A card's link is
// down for a while after it is set up for capture.
func (l *lab) awaitPath(wire *netlab.Wire) {
	if l.card == "" {
		return
	}
	const notIP = `frames_total{fate="not_ip"}`
	before := l.metric(notIP)
	Eventually(l.t, "frames arrive", func() bool {
		_ = wire.Send(Ether(Raw(0x88b5, 0))) // the link may be down
		time.Sleep(200 * time.Millisecond)
		return l.metric(notIP) > before
	})
	// An emulated card may pass frames before its driver has noticed the carrier.
	Eventually(l.t, "every interface is up", func() bool { return l.metric("interface_up") == l.interfaces() })
}

func (l *lab) interfaces() int {
	_, page := l.get("/metrics")
	return strings.Count(page, "\nflowprobe_interface_up")
}

// accounted returns the IP frames that have a fate, or were dropped.
func (l *lab) accounted() int {
	_, page := l.get("/metrics")
	return sumOf(page, "frames_total") - sumOf(page, `frames_total{fate="not_ip"}`) + sumOf(page, "kernel_drops_total") + sumOf(page, "card_drops_total")
}

// awaitAccounted waits until the probe has received or dropped that many frames.
func (l *lab) awaitAccounted(frames int) {
	l.t.Helper()
	var got int
	if !HoldsSoon(func() bool {
		time.Sleep(20 * time.Millisecond)
		got = l.accounted()
		return got >= frames
	}) {
		l.t.Errorf("the probe accounts for %d frames, want %d", got, frames)
	}
}

func (l *lab) metric(prefix string) int {
	_, page := l.get("/metrics")
	return sumOf(page, prefix)
}

// sumOf adds up the probe's metrics that start with prefix.
func sumOf(page, prefix string) (sum int) {
	for line := range strings.Lines(page) {
		if words := strings.Fields(line); strings.HasPrefix(line, "flowprobe_"+prefix) {
			n, _ := strconv.ParseFloat(words[len(words)-1], 64)
			sum += int(n)
		}
	}
	return sum
}

// blindToOutbound reports whether the kernel hides what the host sends from
// the lab's method, and checks that the probe warns of just that.
func (l *lab) blindToOutbound() bool {
	features := bpf.Probe()
	blind := l.method == "ebpf" && !features.TCX && !features.Atomics
	_, p := l.capture(func(*process) {}, "-i", "lo")
	Equal(l.t, "warnings of it", strings.Count(p.err.String(), "what the host sends"), map[bool]int{true: 1}[blind])
	return blind
}

func (l *lab) link(name string) *netlink.LinkAttrs {
	link, err := l.host.LinkByName(name)
	Must(l.t, err)
	return link.Attrs()
}

func (l *lab) ethtool(args ...string) string {
	return command(l.t, "ethtool", args...).start(l.host).wait(0).out.String()
}

// figureOr0 is for figures that the summary leaves out when they are 0.
func (p *process) figureOr0(word string) int {
	if !regexp.MustCompile(`\s[\d,]+ ` + word).MatchString(p.err.String()) {
		return 0
	}
	return p.figure(word)
}

// figure returns the number before a word in what the process has said.
func (p *process) figure(word string) int {
	p.t.Helper()
	m := regexp.MustCompile(`\s([\d,]+) ` + word).FindStringSubmatch(p.err.String())
	if m == nil {
		p.t.Fatalf("no figure for %q in\n%s", word, &p.err)
	}
	n, err := strconv.Atoi(strings.ReplaceAll(m[1], ",", ""))
	Must(p.t, err)
	return n
}

const metricsAddress = "127.0.0.1:9739" // in a namespace of the test's own

// get returns the status line and the body of a page.
func (l *lab) get(path string) (status, body string) {
	var conn net.Conn
	Must(l.t, l.host.Do(func() (err error) { conn, err = net.Dial("tcp", metricsAddress); return err }))
	_, err := io.WriteString(conn, "GET "+path+" HTTP/1.0\r\n\r\n")
	answer, readErr := io.ReadAll(conn)
	Must(l.t, errors.Join(err, readErr, conn.Close()))
	head, body, _ := strings.Cut(string(answer), "\r\n\r\n")
	return strings.Fields(head)[1], body
}

func (l *lab) awaitPage(path, text string) (status, body string) {
	l.t.Helper()
	if !HoldsSoon(func() bool { status, body = l.get(path); return strings.Contains(body, text) }) {
		l.t.Fatalf("%s never had %q:\n%s", path, text, body)
	}
	return status, body
}

// flood sends the frames on each wire at once, each from a processor of its own
// as far as there are any. A sender that moved could overtake its own frames.
func flood(t *testing.T, wires []*netlab.Wire, frames [][]byte) {
	var allowed unix.CPUSet
	Must(t, unix.SchedGetaffinity(0, &allowed))
	errs, cpu := make([]error, len(wires)), -1
	var sending sync.WaitGroup
	for i, wire := range wires {
		for cpu++; !allowed.IsSet(cpu); {
			cpu = (cpu + 1) % 1024
		}
		var own unix.CPUSet
		own.Set(cpu)
		sending.Go(func() {
			runtime.LockOSThread() // the thread ends with the goroutine
			errs[i] = errors.Join(unix.SchedSetaffinity(0, &own), wire.Send(frames...))
		})
	}
	sending.Wait()
	Must(t, errors.Join(errs...))
}
