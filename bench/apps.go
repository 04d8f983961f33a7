package main

// This file has `bench apps` and `bench flood`, which measure what application metadata costs.

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

const (
	// exchangeClient is the client's address in a model connection. The generator replaces its low 24 bits.
	exchangeClient = "10.0.0.0"
	// openExchanges is the number of connections that take turns, so the second half of a hello comes that many
	// packets after the first.
	openExchanges = 1000
)

// exchange returns the frames of one connection to the server called name; packets counts both directions. After the
// first messages, the server sends payloads of size bytes, and the client acknowledges every second packet.
type exchange func(name string, packets, size int) [][]byte

// overTCP returns an exchange that opens a TCP connection to port, begins with request and response, and closes it.
func overTCP(port uint16, request func(name string) []byte, response []byte) exchange {
	return func(name string, packets, size int) [][]byte {
		c := traffic.Connect(traffic.Stack(), exchangeClient, netlab.Target4, 50000, port)
		frames := slices.Concat(
			c.Open(), c.Client.Send(nil), c.Client.Stream(request(name), 1448), c.Server.Send(nil, response))
		const closing = 3 // packets
		for i := 1; len(frames) < packets-closing; i++ {
			if i%3 == 0 {
				frames = append(frames, c.Client.Send(nil)...)
			} else {
				frames = append(frames, c.Server.Send(make([]byte, size))...)
			}
		}
		return append(frames, c.Close()...)
	}
}

// overQUIC is an exchange that begins with Initial packets.
func overQUIC(name string, packets, size int) (frames [][]byte) {
	up := traffic.Stack(traffic.IP(exchangeClient, netlab.Target4), traffic.UDP(50000, 443))
	down := traffic.Stack(traffic.IP(netlab.Target4, exchangeClient), traffic.UDP(443, 50000))
	for _, packet := range (traffic.Initial{KeyedBy: name[:8]}).Initials(traffic.GoHello(name)) {
		frames = append(frames, traffic.Ether(up, traffic.Raw(0, 0, packet...)))
	}
	frames = append(frames, traffic.Ether(down, traffic.Raw(0, 0, traffic.Initial{Size: 1200}.Seal()...)))
	for i := 1; len(frames) < packets; i++ {
		if i%3 == 0 {
			frames = append(frames, traffic.Ether(up, traffic.Payload(32)))
		} else {
			frames = append(frames, traffic.Ether(down, traffic.Payload(max(size, 32))))
		}
	}
	return frames
}

func tlsRequest(name string) []byte { return traffic.Records(traffic.GoHello(name)) }

func httpRequest(name string) []byte {
	return []byte("GET /index.html?q=1 HTTP/1.1\r\n" +
		"Host: " + name + "\r\n" +
		"Connection: keep-alive\r\n" +
		"User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\n" +
		"Accept: */*\r\n\r\n")
}

func sshRequest(string) []byte { return []byte("SSH-2.0-OpenSSH_9.9\r\n") }

var (
	// Both the client's and the server's hello have a post-quantum key share, which makes them long.
	tlsResponse = traffic.Records(traffic.ServerHello(
		traffic.HelloExtension(43, traffic.Codes(0x0304)), // supported_versions: TLS 1.3
		traffic.HelloExtension(51, make([]byte, 1124)),    // key_share
	))

	overTLS  = overTCP(443, tlsRequest, tlsResponse)
	overHTTP = overTCP(80, httpRequest, []byte("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n"))
	overSSH  = overTCP(22, sshRequest, []byte("SSH-2.0-OpenSSH_9.2p1\r\n"))

	// protocolMix is 60% TLS, 20% QUIC, 10% HTTP and 10% SSH.
	protocolMix = append(slices.Repeat([]exchange{overTLS}, 6), overQUIC, overQUIC, overHTTP, overSSH)
)

// exchanges generates interleaved connections of the given kinds, a packet each microsecond. Each connection is a
// copy of one of a hundred models, with a client address of its own.
func exchanges(packets, size int, kinds ...exchange) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator {
		var models [100][][]byte
		for i := range models {
			serverName := fmt.Sprintf("%08x.example.com", r.Uint32())
			models[i] = kinds[i%len(kinds)](serverName, packets, size)
		}
		var frame []byte
		return func(i int) ([]byte, int, int64) {
			wave := i / (packets * openExchanges) // the connections of one wave open and close together
			connection := uint32(wave*openExchanges + i%openExchanges)
			model := models[connection*scatter>>8%uint32(len(models))]
			frame = append(frame[:0], model[i/openExchanges%packets]...)
			client := frame[sourceAt:]
			if binary.BigEndian.Uint32(client) != clientNetwork {
				client = frame[destinationAt:]
			}
			binary.BigEndian.PutUint32(client, clientNetwork|connection)
			setChecksum(frame[ipAt:portsAt])
			return frame, len(frame), int64(i) * 1000
		}
	}
}

var appWorkloads = []workload{
	{"mix", 4e6, 400_000, exchanges(20, 1400, protocolMix...)},
	{"each-way", 4e6, 200_000, exchanges(40, 1400, protocolMix...)},
	{"tls", 4e6, 400_000, exchanges(20, 1400, overTLS)},
	{"quic", 4e6, 400_000, exchanges(20, 1200, overQUIC)},
	{"bare", 4e6, 400_000, exchanges(20, 0, protocolMix...)},
}

// benchApps compares this build with and without --apps all, on one core and on two.
func benchApps(s *settings) error {
	heading("Workload", "Cores", "Without, s", "With, s", "Times as long", "Peak MB: without, with")
	for _, w := range s.choose(appWorkloads) {
		samples, err := s.race(w, []racer{
			pinned("0", s.probe, ""), pinned("0", s.probe, "--apps=all"),
			pinned("0,1", s.probe, ""), pinned("0,1", s.probe, "--apps=all"),
		})
		if err != nil {
			return err
		}
		for i := range 2 {
			without, with := samples[2*i], samples[2*i+1]
			if !strings.Contains(with[0].output, "; 0 given up") {
				return fmt.Errorf("not all metadata of %s was read\n%s", w.name, with[0].output)
			}
			wallWithout, wallWith := spreadOf(without, wall), spreadOf(with, wall)
			fmt.Printf("| %s | %d | %v | %v | %.2f | %.0f, %.0f |\n", w.name, i+1,
				wallWithout, wallWith, wallWith.median/wallWithout.median,
				spreadOf(without, peak).median, spreadOf(with, peak).median)
		}
	}
	return nil
}

// flood generates the same payload from a million random clients. It sleeps to keep to 400,000 frames a second, which
// leaves a core for the probe's worker.
func flood(transport traffic.Layer, payload []byte) func(*rand.Rand) generator {
	const apart = 2500 * time.Nanosecond
	return func(r *rand.Rand) generator {
		frame := traffic.Ether(traffic.IP(exchangeClient, netlab.Target4), transport, traffic.Raw(0, 0, payload...))
		next := numbered(1<<20, frame, ipAt, sourceAt+1)(r)
		began := time.Now()
		return func(i int) ([]byte, int, int64) {
			if i%256 == 0 {
				time.Sleep(time.Duration(i)*apart - time.Since(began))
			}
			return next(i)
		}
	}
}

// benchFlood measures the share of a live worker's time that a flood of unfinished hellos takes. The baseline is a run
// with --apps dns, which captures the same long frames but does not parse them.
func benchFlood(s *settings) error {
	l, err := s.openLink()
	if err != nil {
		return err
	}
	firstInitial := traffic.Initial{}.Initials(traffic.GoHello("a"))[0]
	firstSegment := traffic.Records(traffic.GoHello("a"))[:1400]
	floods := []workload{
		{"initials", 3e6, 1 << 20, flood(traffic.UDP(50000, 443), firstInitial)},
		{"halves", 3e6, 1 << 20, flood(traffic.TCP(50000, 443, flow.ACK, 0), firstSegment)},
	}
	heading("Flood", "Offered Mpps", "Lost packets, at worst", "Share of the worker's time, %")
	for _, w := range s.choose(floods) {
		var runs []liveSample
		for range s.runs {
			baseline, err := s.runLive(l, w, s.appsCapturer("dns"), "")
			if err != nil {
				return err
			}
			run, err := s.runLive(l, w, s.appsCapturer("all"), "")
			if err != nil {
				return err
			}
			run.cpu -= baseline.cpu
			runs = append(runs, run)
		}
		share := spreadOf(runs, func(r liveSample) float64 { return 100 * r.cpu * r.offered / float64(w.packets) })
		fmt.Printf("| %s | %.2f | %.0f | %v |\n", w.name,
			spreadOf(runs, liveSample.offeredMpps).median, spreadOf(runs, liveSample.lostPackets).high, share)
	}
	return nil
}

// appsCapturer returns a probe with one worker on CPU 0 that reads the metadata of the given applications.
func (s *settings) appsCapturer(apps string) capturer {
	return s.probeCapturer("afpacket", "--workers=1", "--cpus=0", "--idle-timeout=100ms", "--apps="+apps)
}
