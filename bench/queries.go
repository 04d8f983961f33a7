package main

// This file has `bench queries`, which compares dump and top with nfdump.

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

// soughtHost is the client that the search looks for. It has about one flow in 65,536.
const soughtHost = "10.0.12.34"

// hourOfFlows returns a workload with a flow for each packet, spread over an hour. They go from 65,536 clients to a
// million servers, of which a few have most; a tenth are IPv6, and a third UDP.
func hourOfFlows(flows int) workload {
	// family is an IP version's frames, and the offsets of what differs among flows.
	type family struct {
		tcp, udp                    []byte
		lengthAt                    int
		uncounted                   int // header bytes that the length field leaves out
		clientAt, serverAt, portsAt int // the last two bytes of the source, and the last four of the destination
	}
	return workload{packets: flows, start: func(r *rand.Rand) generator {
		servers, services := rand.NewZipf(r, 1.05, 10, 1e6-1), rand.NewZipf(r, 1.5, 1, 9999)
		const pshAck = 0x18
		tcp, udp := traffic.TCP(0, 0, pshAck, 0), traffic.Stack(traffic.UDP(0, 0), traffic.Payload(12))
		ip4, ip6 := traffic.IP("10.0.0.0", "100.64.0.0"), traffic.IP("2001:db8::", "2001:db8:1::")
		ipv4 := &family{
			tcp: traffic.Ether(ip4, tcp), udp: traffic.Ether(ip4, udp),
			lengthAt: 16, clientAt: 28, serverAt: 30, portsAt: 34,
		}
		ipv6 := &family{
			tcp: traffic.Ether(ip6, tcp), udp: traffic.Ether(ip6, udp),
			lengthAt: 18, uncounted: 40, clientAt: 36, serverAt: 50, portsAt: 54,
		}
		return func(i int) ([]byte, int, int64) {
			f := ipv4
			if r.IntN(10) == 0 {
				f = ipv6
			}
			frame := f.tcp
			if r.IntN(3) == 2 {
				frame = f.udp
			}
			size := 60 + r.IntN(1400) // of the IP packet, of which the capture keeps only the headers
			binary.BigEndian.PutUint16(frame[f.lengthAt:], uint16(size-f.uncounted))
			binary.BigEndian.PutUint16(frame[f.clientAt:], uint16(r.Uint32()))
			const serverNetwork, serverMask = 100<<24 | 64<<16, 1<<22 - 1 // 100.64.0.0/10
			server := uint32(servers.Uint64()) * scatter & serverMask
			binary.BigEndian.PutUint32(frame[f.serverAt:], serverNetwork|server)
			clientPort, serverPort := uint32(32768+i%28000), uint32(443+services.Uint64())
			binary.BigEndian.PutUint32(frame[f.portsAt:], clientPort<<16|serverPort)
			return frame, ipAt + size, int64(i) * (int64(time.Hour) / int64(flows))
		}
	}}
}

// meterInto has the probe write the flows of a workload to path. The packets go through a pipe, to save disk space.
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

// toNfdump replays a flow file to nfcapd, and returns the uncompressed file that nfcapd has written.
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

// inTurns runs the commands in turns, after a round that warms the page cache, and returns each command's runs. Their
// standard output is discarded.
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

// benchQueries asks the probe and nfdump the same questions of the same flows.
func benchQueries(s *settings) error {
	flows := int(5e6 * s.scale)
	ours, tenfold := s.path("flows.ipfix"), s.path("tenfold.ipfix")
	if _, err := s.meterInto(ours, hourOfFlows(flows)); err != nil {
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
		if _, err := s.meterInto(tenfold, hourOfFlows(10*flows)); err != nil {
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
		ourWall, theirWall := spreadOf(samples[0], wall), spreadOf(samples[1], wall)
		ourPeak, theirPeak := spreadOf(samples[0], peak), spreadOf(samples[1], peak)
		fmt.Printf("| %s | %s | %v | %.0f | %v | %.0f | %.2f× |\n", race.job, race.against,
			ourWall, ourPeak.median, theirWall, theirPeak.median, theirWall.median/ourWall.median)
	}
	return s.measureGroups()
}

// measureGroups prints the time and the memory that top takes to group ten million pairs of IPv6 addresses.
func (s *settings) measureGroups() error {
	if !s.wants("groups") {
		return nil
	}
	n := int(10e6 * s.scale)
	path := s.path("pairs.ipfix")
	frame := traffic.Ether(traffic.IP("2001:db8::", "2001:db8:1::"), traffic.UDP(1, 2))
	_, err := s.meterInto(path, workload{packets: n, start: func(*rand.Rand) generator {
		return func(i int) ([]byte, int, int64) {
			binary.BigEndian.PutUint32(frame[34:], uint32(i)) // the end of the source address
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
		bytesPerGroup := 1e6 * spreadOf(samples[0], peak).high / float64(n)
		fmt.Printf("| %d | %s | %v | %.0f |\n", n, rows, spreadOf(samples[0], wall), bytesPerGroup)
	}
	return nil
}

// compareTotals returns an error unless the probe in its file and nfdump in its own count the same flows and octets,
// both in all and for soughtHost.
func (s *settings) compareTotals(ours, theirs string) error {
	for _, filter := range []string{"ip or ip6", "host " + soughtHost} {
		top, err := execute(s.probe, "top", "--format", "json", "--filter", filter, ours)
		theirFilter := strings.Replace(filter, "ip or ip6", "any", 1)
		nfdump, theirErr := execute("nfdump", "-r", theirs, "-N", "-s", "proto", theirFilter)
		if err := cmp.Or(err, theirErr); err != nil {
			return err
		}
		sameFlows := figure(top.output, `"flows":`) == figure(nfdump.output, "total flows:")
		sameOctets := figure(top.output, `"octets":`) == figure(nfdump.output, "total bytes:")
		if !sameFlows || !sameOctets {
			return fmt.Errorf("the totals of %q differ:\n%s\n%s", filter, top.output, nfdump.output)
		}
	}
	return nil
}
