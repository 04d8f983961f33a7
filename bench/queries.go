package main

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/lab/traffic"
)

// soughtHost has about one flow in 65,536 of the clients'.
const soughtHost = "10.0.12.34"

// anHour has a flow for each packet, over an hour: from 65,536 clients to a
// million servers, of which a few have most; a tenth IPv6, and a third UDP.
func anHour(flows int) workload {
	return workload{packets: flows, start: func(r *rand.Rand) generator {
		servers, services := rand.NewZipf(r, 1.05, 10, 1e6-1), rand.NewZipf(r, 1.5, 1, 9999)
		var frames [2][2][]byte
		for family, to := range []traffic.Layer{traffic.IP("10.0.0.0", "100.64.0.0"), traffic.IP("2001:db8::", "2001:db8:1::")} {
			frames[family] = [2][]byte{traffic.Ether(to, traffic.TCP(0, 0, 0x18, 0)), traffic.Ether(to, traffic.UDP(0, 0), traffic.Payload(12))}
		}
		return func(i int) ([]byte, int, int64) {
			family := min(r.IntN(10), 1) ^ 1
			frame, size := frames[family][r.IntN(3)/2], 60+r.IntN(1400)
			client, server, ports := 28, 30, 34
			if family == 1 {
				client, server, ports = 36, 50, 54
				binary.BigEndian.PutUint16(frame[18:], uint16(size-40))
			} else {
				binary.BigEndian.PutUint16(frame[16:], uint16(size))
			}
			binary.BigEndian.PutUint16(frame[client:], uint16(r.Uint32()))
			binary.BigEndian.PutUint32(frame[server:], 100<<24|64<<16|uint32(servers.Uint64())*2654435761&(1<<22-1))
			binary.BigEndian.PutUint32(frame[ports:], uint32(32768+i%28000)<<16|uint32(443+services.Uint64()))
			return frame, 14 + size, int64(i) * (int64(time.Hour) / int64(flows))
		}
	}}
}

// meterInto has the probe write the flows of a workload, which it gets through a pipe.
func (s *settings) meterInto(path string, w workload, flags ...string) (sample, error) {
	process := prepare(s.probe, slices.Concat([]string{"run", "-r", "-", "-w", path}, s.probeFlags(), flags)...)
	in, err := process.StdinPipe()
	if err == nil {
		err = process.start()
	}
	if err != nil {
		return sample{}, err
	}
	writeErr := errors.Join(w.writeTo(in), in.Close())
	result, err := process.finish()
	return result, cmp.Or(err, writeErr)
}

// toNfdump sends a file's records to nfcapd, and returns its file, which is not compressed.
func (s *settings) toNfdump(path string) (string, error) {
	free, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	_, port, _ := net.SplitHostPort(free.LocalAddr().String())
	dir := s.path("nfdump")
	collector := prepare("nfcapd", "-b", "127.0.0.1", "-p", port, "-w", dir, "-t", "86400", "-B", "200000000")
	if err := cmp.Or(free.Close(), os.Mkdir(dir, 0o750), collector.start()); err != nil {
		return "", err
	}
	time.Sleep(time.Second)
	_, sendErr := execute(s.probe, "replay", "--export", "udp://127.0.0.1:"+port+"?rate=15000", path)
	time.Sleep(time.Second)
	_ = collector.Process.Signal(os.Interrupt) // if it is dead, finish says why
	_, err = collector.finish()
	files, _ := filepath.Glob(filepath.Join(dir, "nfcapd.2*"))
	if len(files) != 1 {
		return "", cmp.Or(sendErr, err, fmt.Errorf("nfcapd wrote %d files", len(files)))
	}
	return files[0], cmp.Or(sendErr, err)
}

// inTurns runs each command in turns, after a run that warms the cache. Output is not kept.
func (s *settings) inTurns(commands ...[]string) ([][]sample, error) {
	samples := make([][]sample, len(commands))
	for run := range s.runs + 1 {
		for i, args := range commands {
			process := prepare(args[0], args[1:]...)
			process.Stdout = nil // the null device
			result, err := process.measure()
			if err != nil {
				return nil, err
			} else if run > 0 {
				samples[i] = append(samples[i], result)
			}
		}
	}
	return samples, nil
}

// raceQueries asks the probe and nfdump the same questions of the same flows.
func raceQueries(s *settings) error {
	flows, ours, tenfold := int(5e6*s.scale), s.path("flows.ipfix"), s.path("tenfold.ipfix")
	if _, err := s.meterInto(ours, anHour(flows)); err != nil {
		return err
	}
	theirs, err := s.toNfdump(ours)
	if err != nil {
		return err
	}
	if err := s.compareTotals(ours, theirs); err != nil {
		return err
	}
	if s.wants("search") || s.wants("top") {
		if _, err := s.meterInto(tenfold, anHour(10*flows)); err != nil {
			return err
		}
	}
	probe := func(path, args string) []string {
		return append(append([]string{s.probe}, strings.Fields(args)...), path)
	}
	nfdump := func(args string) []string { return append([]string{"nfdump", "-r", theirs}, strings.Fields(args)...) }
	search := func(path string) []string { return []string{s.probe, "dump", "--filter", "host " + soughtHost, path} }
	heading("Job", "Against", "Wall s: median (range)", "Peak MB", "Its wall s", "Its peak MB", "Its time over ours")
	for _, race := range []struct {
		job, against string
		ours, theirs []string
	}{
		{"search", "nfdump", search(ours), nfdump("host " + soughtHost)},
		{"top", "nfdump", probe(ours, "top"), nfdump("-s srcip -s dstip -s port -s proto")},
		{"pairs", "nfdump", probe(ours, "top --by src,dst"), nfdump("-A srcip,dstip -O bytes -n 10")},
		{"all-pairs", "nfdump", probe(ours, "top --by src,dst -n 0"), nfdump("-A srcip,dstip -O bytes")},
		{"csv", "our JSON", probe(ours, "dump --format csv"), probe(ours, "dump --format json")},
		{"search", "ten times the flows", search(ours), search(tenfold)},
		{"top", "ten times the flows", probe(ours, "top"), probe(tenfold, "top")},
	} {
		if !s.wants(race.job) {
			continue
		}
		samples, err := s.inTurns(race.ours, race.theirs)
		if err != nil {
			return err
		}
		a, b := spreadOf(samples[0], wall), spreadOf(samples[1], wall)
		fmt.Printf("| %s | %s | %v | %.0f | %v | %.0f | %.2f× |\n", race.job, race.against, a, spreadOf(samples[0], peak).median, b, spreadOf(samples[1], peak).median, b.median/a.median)
	}
	return s.weighGroups()
}

// weighGroups takes the memory for ten million pairs of IPv6 addresses.
func (s *settings) weighGroups() error {
	if !s.wants("groups") {
		return nil
	}
	n, path := int(10e6*s.scale), s.path("pairs.ipfix")
	frame := traffic.Ether(traffic.IP("2001:db8::", "2001:db8:1::"), traffic.UDP(1, 2))
	_, err := s.meterInto(path, workload{packets: n, start: func(*rand.Rand) generator {
		return func(i int) ([]byte, int, int64) {
			binary.BigEndian.PutUint32(frame[34:], uint32(i))
			return frame, len(frame), int64(i)
		}
	}})
	if err != nil {
		return err
	}
	heading("Groups", "Rows", "Wall s", "Peak bytes a group")
	for _, rows := range []string{"10", "0"} {
		samples, err := s.inTurns([]string{s.probe, "top", "--by", "src,dst", "--format", "csv", "-n", rows, path})
		if err != nil {
			return err
		}
		fmt.Printf("| %d | %s | %v | %.0f |\n", n, rows, spreadOf(samples[0], wall), 1e6*spreadOf(samples[0], peak).high/float64(n))
	}
	return nil
}

// compareTotals fails unless both programs have all flows, and find the same of the host.
func (s *settings) compareTotals(ours, theirs string) error {
	for _, filter := range []string{"ip or ip6", "host " + soughtHost} {
		a, err := execute(s.probe, "top", "--format", "json", "--filter", filter, ours)
		b, theirErr := execute("nfdump", "-r", theirs, "-N", "-s", "proto", strings.Replace(filter, "ip or ip6", "any", 1))
		if err := cmp.Or(err, theirErr); err != nil {
			return err
		}
		if figure(a.output, `"flows":`) != figure(b.output, "total flows:") || figure(a.output, `"octets":`) != figure(b.output, "total bytes:") {
			return fmt.Errorf("the totals of %q differ:\n%s\n%s", filter, a.output, b.output)
		}
	}
	return nil
}
