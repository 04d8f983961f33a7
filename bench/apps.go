package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

const (
	exchangeClient = "10.0.0.0"
	// openExchanges take turns, so a hello's second half comes that many packets after its first.
	openExchanges = 1000
)

// exchange returns so many packets of one connection, in both directions together. After its first messages, the
// server sends data of that size, and the client acknowledges every second packet.
type exchange func(name string, packets, size int) [][]byte

func overTCP(port uint16, request func(name string) []byte, response []byte) exchange {
	return func(name string, packets, size int) [][]byte {
		c := traffic.Connect(traffic.Stack(), exchangeClient, netlab.Target4, 50000, port)
		frames := slices.Concat(c.Open(), c.Client.Send(nil), c.Client.Stream(request(name), 1448), c.Server.Send(nil, response))
		for i := 1; len(frames) < packets-3; i++ {
			if i%3 == 0 {
				frames = append(frames, c.Client.Send(nil)...)
			} else {
				frames = append(frames, c.Server.Send(make([]byte, size))...)
			}
		}
		return append(frames, c.Close()...)
	}
}

func overQUIC(name string, packets, size int) (frames [][]byte) {
	up, down := traffic.Stack(traffic.IP(exchangeClient, netlab.Target4), traffic.UDP(50000, 443)), traffic.Stack(traffic.IP(netlab.Target4, exchangeClient), traffic.UDP(443, 50000))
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

var (
	// Both hellos have a post-quantum key.
	overTLS = overTCP(443, func(name string) []byte { return traffic.Records(traffic.GoHello(name)) },
		traffic.Records(traffic.ServerHello(traffic.HelloExtension(43, traffic.Codes(0x0304)), traffic.HelloExtension(51, make([]byte, 1124)))))
	overHTTP = overTCP(80, func(name string) []byte {
		return []byte("GET /index.html?q=1 HTTP/1.1\r\nHost: " + name + "\r\nConnection: keep-alive\r\nUser-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\nAccept: */*\r\n\r\n")
	}, []byte("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n"))
	overSSH = overTCP(22, func(string) []byte { return []byte("SSH-2.0-OpenSSH_9.9\r\n") }, []byte("SSH-2.0-OpenSSH_9.2p1\r\n"))
	mix     = slices.Concat(slices.Repeat([]exchange{overTLS}, 6), []exchange{overQUIC, overQUIC, overHTTP, overSSH})
)

// exchanges generates connections of some kinds, each from a client of its own.
func exchanges(packets, size int, kinds ...exchange) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator {
		var models [][][]byte
		for i := range 100 {
			models = append(models, kinds[i%len(kinds)](fmt.Sprintf("%08x.example.com", r.Uint32()), packets, size))
		}
		var frame []byte
		return func(i int) ([]byte, int, int64) {
			n := uint32(i/(packets*openExchanges)*openExchanges + i%openExchanges)
			frame = append(frame[:0], models[n*2654435761>>8%100][i/openExchanges%packets]...)
			client := frame[26:]
			if binary.BigEndian.Uint32(client) != 10<<24 {
				client = frame[30:]
			}
			binary.BigEndian.PutUint32(client, 10<<24|n)
			setChecksum(frame[14:34])
			return frame, len(frame), int64(i) * 1000
		}
	}
}

var appWorkloads = []workload{
	{"mix", 4e6, 400_000, exchanges(20, 1400, mix...)},
	{"each-way", 4e6, 200_000, exchanges(40, 1400, mix...)},
	{"tls", 4e6, 400_000, exchanges(20, 1400, overTLS)},
	{"quic", 4e6, 400_000, exchanges(20, 1200, overQUIC)},
	{"bare", 4e6, 400_000, exchanges(20, 0, mix...)},
}

// raceApps races this build with --apps all against itself without, on one core and on two.
func raceApps(s *settings) error {
	heading("Workload", "Cores", "Without, s", "With, s", "Times as long", "Peak MB: without, with")
	for _, w := range s.choose(appWorkloads) {
		samples, err := s.race(w, []racer{on("0", s.probe, ""), on("0", s.probe, "--apps=all"), on("0,1", s.probe, ""), on("0,1", s.probe, "--apps=all")})
		if err != nil {
			return err
		}
		for cores := range 2 {
			without, with := samples[2*cores], samples[2*cores+1]
			if !strings.Contains(with[0].output, "; 0 given up") {
				return fmt.Errorf("not all metadata of %s was read\n%s", w.name, with[0].output)
			}
			fmt.Printf("| %s | %d | %v | %v | %.2f | %.0f, %.0f |\n", w.name, cores+1, spreadOf(without, wall), spreadOf(with, wall),
				spreadOf(with, wall).median/spreadOf(without, wall).median, spreadOf(without, peak).median, spreadOf(with, peak).median)
		}
	}
	return nil
}

// flood generates one payload from ever other clients, at a pace that leaves the worker a core.
func flood(transport traffic.Layer, payload []byte) func(*rand.Rand) generator {
	const apart = 2500 * time.Nanosecond
	return func(r *rand.Rand) generator {
		next, began := stamped(1<<20, traffic.Ether(traffic.IP(exchangeClient, netlab.Target4), transport, traffic.Raw(0, 0, payload...)), 14, 27)(r), time.Now()
		return func(i int) ([]byte, int, int64) {
			if i%256 == 0 {
				time.Sleep(time.Duration(i)*apart - time.Since(began))
			}
			return next(i)
		}
	}
}

// floodApps measures what part of a live worker's time a flood takes. The run that it is compared
// with reads only DNS, so it gets the same long frames, and passes over them.
func floodApps(s *settings) error {
	l, err := s.openLink()
	if err != nil {
		return err
	}
	floods := []workload{
		{"initials", 3e6, 1 << 20, flood(traffic.UDP(50000, 443), traffic.Initial{}.Initials(traffic.GoHello("a"))[0])},
		{"halves", 3e6, 1 << 20, flood(traffic.TCP(50000, 443, 0x10, 0), traffic.Records(traffic.GoHello("a"))[:1400])},
	}
	heading("Flood", "Offered Mpps", "Lost packets, at worst", "Share of the worker's time, %")
	for _, w := range s.choose(floods) {
		var runs []liveSample
		for range s.runs {
			var pair [2]liveSample
			for i, apps := range []string{"dns", "all"} {
				who := s.listeners(w)[0]
				command := who.command
				who.command = func(iface, _, out string) []string {
					return append(command(iface, "", out), "--workers=1", "--cpus=0", "--idle-timeout=100ms", "--apps="+apps)
				}
				if pair[i], err = s.listen(l, w, who, ""); err != nil {
					return err
				}
			}
			pair[1].cpu -= pair[0].cpu
			runs = append(runs, pair[1])
		}
		fmt.Printf("| %s | %.2f | %.0f | %v |\n", w.name, spreadOf(runs, func(r liveSample) float64 { return r.offered / 1e6 }).median,
			spreadOf(runs, func(r liveSample) float64 { return r.lost }).high, spreadOf(runs, func(r liveSample) float64 { return 100 * r.cpu * r.offered / float64(w.packets) }))
	}
	return nil
}
