package e2e_test

import (
	"cmp"
	"errors"
	"io"
	"net"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// lab is a private network for a live test: a namespace for the probe, and another that sends to its ports. Both go
// away when the test ends.
type lab struct {
	t            *testing.T
	host, sender *netlab.Host
	method       string // the value of --capture
	nicModel     string // the emulated NIC that new ports are; if empty, they are veth pairs
	mtu          int    // of emulated NICs
}

// newLab returns a lab without ports that captures with AF_PACKET. It skips the test without root.
func newLab(t *testing.T) *lab {
	return &lab{t: t, host: Host(t), sender: Host(t), method: "afpacket", mtu: 9000}
}

// port gives the probe's host an interface, and returns the sender's end of it, which is closed when the test ends.
func (l *lab) port(name string) *netlab.Wire {
	l.t.Helper()
	if l.nicModel != "" {
		return l.nicPort(name)
	}
	wire, err := l.host.Mirror(l.sender, name)
	Must(l.t, err)
	l.t.Cleanup(wire.Close)
	return wire
}

// run starts `probe run` on the host with the lab's method, and waits until it captures. The timeouts are ten minutes
// unless args override them, so that no flow ends just because the machine is slow.
func (l *lab) run(args ...string) *process {
	l.t.Helper()
	defaults := []string{
		"run", "--capture", l.method, "--ring-size", "8MB", "--idle-timeout", "10m", "--active-timeout", "10m",
	}
	return command(l.t, probe, append(defaults, args...)...).start(l.host).await("capturing")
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

// eachLink runs a test with both capture methods, on veth pairs and on each model of emulated NIC that there is.
func eachLink(t *testing.T, test func(t *testing.T, l *lab)) {
	for _, model := range append([]string{""}, emulatedNICs...) {
		t.Run(cmp.Or(model, "veth"), func(t *testing.T) {
			eachMethod(t, func(t *testing.T, l *lab) {
				l.nicModel = model
				test(t, l)
			})
		})
	}
}

// capture runs a probe with args and metrics for the duration of send. It returns the probe's records, and the probe,
// which has ended.
func (l *lab) capture(send func(*process), args ...string) ([]Record, *process) {
	l.t.Helper()
	flows := temp(l.t, "flows.ipfix")
	p := l.run(append(args, "-w", flows, "--metrics", metricsAddress)...)
	send(p)
	p.stop()
	return dump(l.t, flows), p
}

// sending returns a function for capture that delivers frames.
func (l *lab) sending(wire *netlab.Wire, frames ...[]byte) func(*process) {
	return func(*process) { l.deliver(wire, frames...) }
}

// deliver sends IP frames to a probe that serves metrics, and waits until it
// has accounted for them.
func (l *lab) deliver(wire *netlab.Wire, frames ...[]byte) {
	l.awaitPath(wire)
	before := l.accounted()
	burst := len(frames)
	if l.nicModel != "" {
		burst = 32 // qemu reorders the frames that find a NIC's ring full
	}
	for some := range slices.Chunk(frames, burst) {
		arrived := l.arrivedOnNICs()
		flood(l.t, []*netlab.Wire{wire}, some)
		deadline := time.Now().Add(time.Second)
		for l.nicModel != "" && l.arrivedOnNICs() < arrived+len(some) && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
	}
	l.awaitAccounted(before + len(frames))
}

// awaitPath sends frames that are not IP until the probe counts one, since a NIC's link is down for a while after it is
// set up for capture. On a veth pair it does nothing.
func (l *lab) awaitPath(wire *netlab.Wire) {
	if l.nicModel == "" {
		return
	}
	const notIP = `frames_total{fate="not_ip"}`
	before := l.metric(notIP)
	Eventually(l.t, "frames arrive", func() bool {
		_ = wire.Send(Ether(Raw(0x88b5, 0))) // the link may be down
		time.Sleep(200 * time.Millisecond)
		return l.metric(notIP) > before
	})
	// An emulated NIC may pass frames before its driver has noticed the carrier.
	Eventually(l.t, "every interface is up", func() bool { return l.metric("interface_up") == l.interfaces() })
}

// lostInEmulator returns how many frames the sender's emulated NIC has sent that the host's has neither received nor
// missed, by the counters of both. qemu loses frames between them under a flood, which no probe can know. A veth pair
// loses none.
func (l *lab) lostInEmulator(port string) int {
	if l.nicModel == "" {
		return 0
	}
	sender, err := l.sender.LinkByName(port)
	Must(l.t, err)
	received := l.link(port).Statistics
	return int(sender.Attrs().Statistics.TxPackets - received.RxPackets - received.RxMissedErrors)
}

// interfaces returns the number of interfaces in the probe's metrics.
func (l *lab) interfaces() int {
	_, page := l.get("/metrics")
	return strings.Count(page, "\nflowprobe_interface_up")
}

// accounted returns the frames that the probe has received, less those that are not IP, plus those that the kernel or
// the NIC has dropped.
func (l *lab) accounted() int {
	_, page := l.get("/metrics")
	received := sumOf(page, "frames_total") - sumOf(page, `frames_total{fate="not_ip"}`)
	return received + sumOf(page, "kernel_drops_total") + sumOf(page, "card_drops_total")
}

// awaitAccounted waits until accounted reaches frames, and fails the test if it never does.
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

// metric fetches the probe's metrics, and returns their sumOf for prefix.
func (l *lab) metric(prefix string) int {
	_, page := l.get("/metrics")
	return sumOf(page, prefix)
}

// sumOf adds up the samples on a page of metrics whose lines start with "flowprobe_" and prefix.
func sumOf(page, prefix string) (sum int) {
	for line := range strings.Lines(page) {
		if words := strings.Fields(line); strings.HasPrefix(line, "flowprobe_"+prefix) {
			n, _ := strconv.ParseFloat(words[len(words)-1], 64)
			sum += int(n)
		}
	}
	return sum
}

// blindToOutbound reports whether this kernel keeps the lab's method from capturing what the host itself sends. It
// also checks that the probe warns of that exactly when it is so.
func (l *lab) blindToOutbound() bool {
	features := bpf.Probe()
	blind := l.method == "ebpf" && !features.TCX && !features.Atomics
	_, p := l.capture(func(*process) {}, "-i", "lo")
	warnings := 0
	if blind {
		warnings = 1
	}
	Equal(l.t, "warnings about outbound packets", strings.Count(p.err.String(), "what the host sends"), warnings)
	return blind
}

// link returns the present attributes of an interface of the probe's host.
func (l *lab) link(name string) *netlink.LinkAttrs {
	link, err := l.host.LinkByName(name)
	Must(l.t, err)
	return link.Attrs()
}

// ethtool runs that program on the probe's host, and returns its output.
func (l *lab) ethtool(args ...string) string {
	return command(l.t, "ethtool", args...).start(l.host).wait(0).out.String()
}

const metricsAddress = "127.0.0.1:9739" // in a namespace of the test's own

// get fetches a page from the probe's metrics server, and returns the HTTP status code and the body.
func (l *lab) get(path string) (status, body string) {
	var conn net.Conn
	Must(l.t, l.host.Do(func() (err error) {
		conn, err = net.Dial("tcp", metricsAddress)
		return err
	}))
	_, err := io.WriteString(conn, "GET "+path+" HTTP/1.0\r\n\r\n")
	answer, readErr := io.ReadAll(conn)
	Must(l.t, errors.Join(err, readErr, conn.Close()))
	head, body, _ := strings.Cut(string(answer), "\r\n\r\n")
	return strings.Fields(head)[1], body
}

// awaitPage repeats get until the body contains text.
func (l *lab) awaitPage(path, text string) (status, body string) {
	l.t.Helper()
	if !HoldsSoon(func() bool {
		status, body = l.get(path)
		return strings.Contains(body, text)
	}) {
		l.t.Fatalf("%s never had %q:\n%s", path, text, body)
	}
	return status, body
}

// flood sends the frames on all wires at once, and returns when all are sent. Each sender is pinned to a CPU, a
// different one as far as there are enough, since a sender that moved between CPUs could overtake its own frames.
func flood(t *testing.T, wires []*netlab.Wire, frames [][]byte) {
	var allowed unix.CPUSet
	Must(t, unix.SchedGetaffinity(0, &allowed))
	errs := make([]error, len(wires))
	cpu := -1
	var sending sync.WaitGroup
	for i, wire := range wires {
		for cpu++; !allowed.IsSet(cpu); {
			cpu = (cpu + 1) % 1024 // the size of a CPUSet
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
