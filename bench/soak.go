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
	soakRound     = 10 * time.Second
	soakCollector = "127.0.0.1:4739" // in the private namespace, like the next
	soakMetrics   = "127.0.0.1:9739"
)

var soakGauges = []string{"process_resident_memory_bytes", "process_open_fds", "go_goroutines"}

// soaking is a probe under churn, reloads, link flaps and collector outages.
type soaking struct {
	*settings
	host, sender     *netlab.Host
	probe, collector *running
	out              string
	next             generator
	sent             int
}

func soak(s *settings) (err error) {
	k := &soaking{settings: s, next: uniform(1 << 30)(rand.New(rand.NewPCG(1, 2)))}
	var errs [3]error
	k.host, errs[0] = netlab.NewHost()
	k.sender, errs[1] = netlab.NewHost()
	k.out, errs[2] = s.freshOutput()
	if err := cmp.Or(errs[:]...); err != nil {
		return err
	}
	if err := k.plug(); err != nil {
		return err
	}
	k.probe = prepare(s.probe, slices.Concat([]string{"run"}, s.probeFlags(), strings.Fields(
		"-i mirror0 --workers 2 --max-flows 50000 --idle-timeout 5s --rotate 5s --compress gzip --metrics "+soakMetrics+" --export tcp://"+soakCollector+"?retry=500ms"),
		[]string{"--out-dir", filepath.Join(k.out, "flows"), "--spool", filepath.Join(k.out, "spool")})...)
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
			fmt.Printf("| %d | %d | %.0f | %.0f | %.0f |\n", len(samples), k.sent, gauges[0]/1e6, gauges[1], gauges[2])
		}
	}
	for i, name := range soakGauges {
		if early, late := samples[len(samples)/3][i], samples[len(samples)-1][i]; late > early*1.15+3 {
			return fmt.Errorf("%s has grown from %.0f to %.0f", name, early, late)
		}
	}
	return k.account()
}

func (k *soaking) kill() {
	for _, r := range []*running{k.probe, k.collector} {
		if r != nil {
			_ = r.Process.Kill() // it may have ended
		}
	}
}

func (k *soaking) plug() error {
	wire, err := k.host.Mirror(k.sender, "mirror0")
	if err == nil {
		wire.Close()
	}
	return err
}

// round disturbs the probe in one way, and then sends 20,000 new flows a second.
func (k *soaking) round(n int) (err error) {
	began, link := time.Now(), netlab.Named("mirror0")
	switch n % 6 {
	case 0, 4:
		if k.collector == nil {
			k.collector = prepare(k.settings.probe, "collect", "--listen", "tcp://"+soakCollector, "--out-dir", filepath.Join(k.out, "collected"))
			err = k.host.Do(k.collector.start)
		}
	case 1:
		err = errors.Join(k.host.LinkSetDown(link), k.host.LinkSetUp(link))
	case 2:
		err = k.stopCollector()
	case 3:
		err = errors.Join(k.host.LinkDel(link), k.plug())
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
		err, k.sent = wire.Send(burst...), k.sent+len(burst)
	}
	return err
}

func (k *soaking) stopCollector() error {
	_ = k.collector.Process.Signal(os.Interrupt) // if it is dead, finish says why
	_, err := k.collector.finish()
	k.collector = nil
	return err
}

func (k *soaking) scrape() (gauges []float64, err error) {
	var conn net.Conn
	if err := k.host.Do(func() (err error) { conn, err = net.Dial("tcp", soakMetrics); return err }); err != nil {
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

// account stops everything, and holds the files against what was sent.
func (k *soaking) account() error {
	_ = k.probe.Process.Signal(os.Interrupt) // if it is dead, finish says why
	result, err := k.probe.finish()
	if err = cmp.Or(err, k.stopCollector()); err != nil {
		return err
	}
	fmt.Print("\n", result.output[strings.LastIndex(result.output, "\nframes ")+1:])
	inFiles, err := k.signedPackets(filepath.Join(k.out, "flows"))
	collected, collectedErr := packetsIn(filepath.Join(k.out, "collected"))
	dropped := figure(result.output, "\nkernel")
	fmt.Printf("\nsent %d, dropped %d, in verified files %d, at the collector %d\n", k.sent, dropped, inFiles, collected)
	err = cmp.Or(err, collectedErr)
	if err == nil && inFiles+dropped != int64(k.sent) {
		return errors.New("frames are unaccounted for")
	}
	return err
}
