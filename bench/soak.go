package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"flowprobe/internal/lab/netlab"
)

const (
	soakRound     = 10 * time.Second // six rounds, each with its own disturbance, make a minute
	soakCollector = "127.0.0.1:4739" // in the private namespace, like soakMetrics
	soakMetrics   = "127.0.0.1:9739"
)

// soakGauges are the metrics that must not grow during a soak.
var soakGauges = []string{"process_resident_memory_bytes", "process_open_fds", "go_goroutines"}

// soakRun is a probe under churn, reloads, link flaps and collector outages.
type soakRun struct {
	*settings
	host, sender *netlab.Host
	probe        *running
	collector    *running // nil during an outage
	out          string   // holds the probe's files and spool, and the collector's files
	next         generator
	sent         int // frames
}

// soak runs a probe for ten minutes under disturbances. It fails if the probe's memory, descriptors or goroutines grow,
// or if a frame is neither in a verified file nor reported as dropped.
func soak(s *settings) (err error) {
	k := &soakRun{settings: s, next: uniform(1 << 30)(rand.New(rand.NewPCG(1, 2)))}
	var errs [3]error
	k.host, errs[0] = netlab.NewHost()
	k.sender, errs[1] = netlab.NewHost()
	k.out, errs[2] = s.freshOutput()
	if err := cmp.Or(errs[:]...); err != nil {
		return err
	}
	if err := k.createLink(); err != nil {
		return err
	}
	k.probe = prepare(s.probe, slices.Concat([]string{"run"}, s.probeFlags(), []string{
		"-i", "mirror0", "--workers", "2", "--max-flows", "50000", "--idle-timeout", "5s",
		"--rotate", "5s", "--compress", "gzip", "--metrics", soakMetrics,
		"--export", "tcp://" + soakCollector + "?retry=500ms",
		"--out-dir", filepath.Join(k.out, "flows"), "--spool", filepath.Join(k.out, "spool"),
	})...)
	if err := k.host.Do(k.probe.start); err != nil {
		return err
	}
	defer k.kill()
	heading("Minute", "Frames sent", "Resident MB", "Descriptors", "Goroutines")
	var samples [][]float64
	for round := range max(12, int(60*s.scale)) {
		if err := k.round(round); err != nil {
			return err
		}
		if round%6 == 5 { // each minute ends in the same state
			gauges, err := k.scrape()
			samples = append(samples, gauges)
			if err != nil {
				return err
			}
			fmt.Printf("| %d | %d | %.0f | %.0f | %.0f |\n",
				len(samples), k.sent, gauges[0]/1e6, gauges[1], gauges[2])
		}
	}
	for i, name := range soakGauges {
		if early, late := samples[len(samples)/3][i], samples[len(samples)-1][i]; late > early*1.15+3 {
			return fmt.Errorf("%s has grown from %.0f to %.0f", name, early, late)
		}
	}
	return k.account()
}

// kill ends the processes that a failed soak leaves running.
func (k *soakRun) kill() {
	for _, r := range []*running{k.probe, k.collector} {
		if r != nil {
			_ = r.Process.Kill() // it may have ended
		}
	}
}

// createLink creates the veth pair. Each round opens the sending end anew, since the pair may have been replaced.
func (k *soakRun) createLink() error {
	wire, err := k.host.Mirror(k.sender, "mirror0")
	if err == nil {
		wire.Close()
	}
	return err
}

// round disturbs the probe in the way that n selects, sends it SIGHUP, and then sends about 20,000 new flows a second
// for the rest of soakRound.
func (k *soakRun) round(n int) (err error) {
	began := time.Now()
	link := netlab.Named("mirror0")
	switch n % 6 {
	case 0, 4:
		if k.collector == nil {
			dir := filepath.Join(k.out, "collected")
			k.collector = prepare(k.settings.probe, "collect", "--listen", "tcp://"+soakCollector, "--out-dir", dir)
			err = k.host.Do(k.collector.start)
		}
	case 1:
		err = errors.Join(k.host.LinkSetDown(link), k.host.LinkSetUp(link))
	case 2:
		err = k.stopCollector()
	case 3:
		err = errors.Join(k.host.LinkDel(link), k.createLink())
	}
	time.Sleep(time.Second) // frames sent into a gap could not be accounted for
	wire, wireErr := k.sender.Wire("mirror0")
	if err = cmp.Or(err, wireErr, k.probe.Process.Signal(syscall.SIGHUP)); err != nil {
		return err
	}
	defer wire.Close()
	for burst := make([][]byte, 200); time.Since(began) < soakRound && err == nil; time.Sleep(9 * time.Millisecond) {
		for i := range burst {
			frame, _, _ := k.next(0)
			burst[i] = append(burst[i][:0], frame...)
		}
		err = wire.Send(burst...)
		k.sent += len(burst)
	}
	return err
}

func (k *soakRun) stopCollector() error {
	_ = k.collector.Process.Signal(os.Interrupt) // if it is dead, finish says why
	_, err := k.collector.finish()
	k.collector = nil
	return err
}

// scrape returns the probe's present values of soakGauges.
func (k *soakRun) scrape() (gauges []float64, err error) {
	var conn net.Conn
	err = k.host.Do(func() (err error) {
		conn, err = net.Dial("tcp", soakMetrics)
		return err
	})
	if err != nil {
		return nil, err
	}
	_, _ = io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n") // a failure leaves no answer
	text, _ := io.ReadAll(conn)
	for _, name := range soakGauges {
		m := regexp.MustCompile(`(?m)^` + name + ` (\S+)`).FindSubmatch(text)
		if m == nil {
			return nil, errors.New("the metrics lack " + name)
		}
		v, _ := strconv.ParseFloat(string(m[1]), 64)
		gauges = append(gauges, v)
	}
	return gauges, conn.Close()
}

// account stops the probe and the collector, prints the totals, and checks that every frame sent is in a verified file
// or was reported as dropped.
func (k *soakRun) account() error {
	_ = k.probe.Process.Signal(os.Interrupt) // if it is dead, finish says why
	result, err := k.probe.finish()
	if err = cmp.Or(err, k.stopCollector()); err != nil {
		return err
	}
	summary := result.output[strings.LastIndex(result.output, "\nframes ")+1:]
	fmt.Print("\n", summary)
	inFiles, err := k.signedPackets(filepath.Join(k.out, "flows"))
	collected, collectedErr := packetsIn(filepath.Join(k.out, "collected"))
	dropped := figure(result.output, "\nkernel")
	fmt.Printf("\nsent %d, dropped %d, in verified files %d, at the collector %d\n",
		k.sent, dropped, inFiles, collected)
	err = cmp.Or(err, collectedErr)
	if err == nil && inFiles+dropped != int64(k.sent) {
		return errors.New("frames are unaccounted for")
	}
	return err
}
