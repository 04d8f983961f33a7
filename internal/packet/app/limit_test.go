package app_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

func TestAFloodOfUnfinishedHellosEvictsOnlyItsOwnBuffers(t *testing.T) {
	const flood = 20_000
	const buffers = 16 << 10
	g := newRig(t, settings{flows: 2 * flood})
	g.totalsOnly = true
	var waiting [][]byte
	for n := range flood {
		halves := connect(n, 443).Client.Stream(Records(hello), 60)
		g.feed(halves[:1]).wait(-time.Millisecond)
		if n%1000 == 0 { // this hello is real, and ends a thousand connections later
			g.feed(waiting)
			waiting = halves[1:]
		}
	}
	g.feed(waiting).end()
	Equal(t, "read", g.Counts.Read[app.TLS], flood/1000)
	Equal(t, "given up", g.Counts.GivenUp, [app.Causes]uint64{
		app.Incomplete: buffers - 1,
		app.NoMemory:   flood - flood/1000 - buffers + 1,
	})
	Equal(t, "packets", g.total.Packets, flood+flood/1000)
}

func TestValuesThatFindNoRoomAreCounted(t *testing.T) {
	const flows = 2000
	long := strings.Repeat("x", 500)
	g := newRig(t, settings{flows: flows})
	request := []byte("GET /" + long + " HTTP/1.1\r\nHost: " + long + "\r\nUser-Agent: " + long + "\r\n\r\n")
	for round := range 2 { // the second round must find the room that the first has freed
		for n := range flows {
			g.feed(connect(n, 80).Client.Send(request))
		}
		g.expireAll()
		whole := 0
		for _, line := range g.lines {
			if strings.HasSuffix(line, "agent="+long) {
				whole++
			}
		}
		AtLeast(t, "whole requests", whole, 1000*(round+1)+1)
		Equal(t, "requests that are whole or given up", whole+int(g.Counts.GivenUp[app.NoMemory]), flows*(round+1))
	}
	Equal(t, "packets", g.total.Packets, 2*flows)
}

func TestAFlowsWorkIsBounded(t *testing.T) {
	c := connect(0, 80)
	g := newRig(t, settings{}).feed(c.Client.Send([]byte("GET / HTTP/1.1\r\n")))
	g.feed(c.Client.Stream([]byte(strings.Repeat("x", 9000)), 1))
	Equal(t, "a line that comes byte by byte", g.end(), "method=GET target=/; 1 over limit")
	ping := datagrams(0, 443, Initial{Size: 1200}.Seal([]byte{1}))
	Equal(t, "Initials without end", read(t, slices.Repeat(ping, 2000)), "1 over limit")
}

func TestAFloodGetsItsShareOfTheTime(t *testing.T) {
	const cost = int64(100 * time.Microsecond) // of reading one packet
	const flood = 8000
	initial, half := Initial{}.Initials(hello), Records(hello)[:50]
	for name, frames := range map[string]func(n int) [][]byte{
		"Initials":    func(n int) [][]byte { return datagrams(n, 443, initial...) },
		"half hellos": func(n int) [][]byte { return connect(n, 443).Client.Send(half) },
	} {
		var now, spent int64
		var g *rig
		var readings uint64 // of the clock, during the current packet
		var refusedBefore uint64
		g = newRig(t, settings{flows: 2 * flood, Config: app.Config{Clock: func() int64 {
			readings++
			if readings == 2 && g.Counts.GivenUp[app.NoTime] == refusedBefore { // the Reader has read the packet
				now += cost
				spent += cost
			}
			return now
		}}})
		g.totalsOnly = true
		feed := func(frames [][]byte) {
			readings = 0
			refusedBefore = g.Counts.GivenUp[app.NoTime]
			now += cost / 4
			g.feed(frames)
		}
		for n := range flood {
			feed(frames(n))
		}
		const saved = int64(40 * time.Millisecond)
		share := now * app.TimeShare / 100
		Between(t, name+": time spent", spent, share+1, share+saved+cost)
		Equal(t, name+" are counted", g.Counts.GivenUp[app.NoTime], uint64(flood-spent/cost))
		if name == "Initials" {
			feed(datagrams(0, 53, Question("a", 1)))
			Equal(t, "DNS goes on", g.Counts.Read[app.DNS], 1)
		}
		g.end()
		AtLeast(t, "packets", g.total.Packets, flood)
	}
}

// assorted returns traffic of every protocol from the nth client, some of it in parts and out of order.
func assorted(n int) [][]byte {
	secure, web := connect(n, 443), connect(n, 80)
	shell, resolver := connect(n, 22), connect(n, 53)
	long, _ := padded(3000)
	return slices.Concat(
		secure.Open(),
		reversed(secure.Client.Stream(Records(long, 9), 1400)),
		secure.Server.Send(Records(ServerHello(ALPN("h2")))),
		secure.Close(),

		web.Open(),
		web.Client.Stream([]byte("GET http://a@b/ HTTP/1.1\r\nHost: \xffé\r\n\r\n"), 20),
		web.Server.Send([]byte("HTTP/1.1 200 OK\r\n")),
		web.Close(),

		shell.Open(), shell.Client.Send([]byte("SSH-2.0-a\r\n")), shell.Close(),
		resolver.Open(), resolver.Client.Stream(framedQuestion("a"), 9), resolver.Close(),

		datagrams(n, 53, Question("a", 1), Question("b", 1)),
		datagrams(n, -53, Answer("b", 1, "192.0.2.7", "2001:db8::7")),
		datagrams(n, 443, Initial{}.Initials(long)...),
	)
}

func TestReadingChangesNoCountInAnyOrderOfPackets(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	frames := slices.Concat(assorted(0), assorted(1))
	again := connect(0, 443)
	again.Client.Send(make([]byte, 9000))
	frames = slices.Concat(frames, again.Open(), again.Client.Send(Records(hello)))
	for round := range 12 {
		s := settings{Config: app.Config{Protocols: app.All}, biflow: round%2 == 0, flows: []int{5, 100_000}[round/2%2]}
		hasCopies := s.flows > 5 // a full cache may count egress copies twice, with or without a Reader
		g := newRig(t, s)
		s.withoutReader = true
		plain := newRig(t, s)
		for range 400 {
			pause := []time.Duration{0, time.Second, 2 * time.Hour}[random.IntN(3)]
			if hasCopies {
				pause = 2 * time.Hour
			}
			g.wait(pause)
			plain.wait(pause)
			for range 40 {
				frame := [][]byte{frames[random.IntN(len(frames))]}
				isOutbound := hasCopies && random.IntN(2) == 0
				for _, g := range []*rig{g, plain} {
					g.frame[0].Outbound = isOutbound
					g.totalsOnly = true
					g.feed(frame).cache.Sweep(g.frame[0].Time)
				}
			}
		}
		g.end()
		plain.end()
		Equal(t, fmt.Sprint("packets in round ", round), g.total.Packets, plain.total.Packets)
		Equal(t, fmt.Sprint("octets in round ", round), g.total.Octets, plain.total.Octets)
	}
}

func TestReadingAllocatesNothing(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("the standard library's AES allocates")
	}
	var now int64
	g := newRig(t, settings{Config: app.Config{Protocols: app.All, Clock: func() int64 { return now }}, biflow: true})
	frames := assorted(0)
	g.totalsOnly = true
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for range 1000 {
			g.wait(2 * time.Hour).feed(frames)
		}
	}), 0)
	Equal(t, "read", g.Counts.Read, [app.ProtocolCount]uint64{4000, 2000, 8000, 4000, 2000, 8000})
}

// fuzz turns each input into frames with framesOf, and swaps neighbours by the bits of order. Every packet must be
// counted, and all metadata must be printable text.
func fuzz(f *testing.F, seeds [][]byte, framesOf func(data []byte, size int, order uint64) [][]byte) {
	for _, seed := range seeds {
		f.Add(seed, uint16(1459), uint64(0))
		f.Add(seed, uint16(9), uint64(0x5a))
	}
	g := newRig(f, settings{Config: app.Config{Protocols: app.All}, biflow: true, flows: 4})
	f.Fuzz(func(t *testing.T, data []byte, size uint16, order uint64) {
		frames := framesOf(data[:min(len(data), 20_000)], int(size%9000)+1, order)
		for i := 1; i < len(frames); i++ {
			if order>>(i%64)&1 != 0 {
				frames[i-1], frames[i] = frames[i], frames[i-1]
			}
		}
		defer LimitFuzzCPU(t)()
		g.feed(frames).expireAll()
		Equal(t, "packets", g.total.Packets, g.decoder.Counts.Fates[packet.Metered])
		for _, line := range g.lines {
			if !utf8.ValidString(line) || strings.ContainsFunc(line, unicode.IsControl) {
				t.Errorf("got the metadata %q, want UTF-8 without control characters", line)
			}
			AtMost(t, "length of the metadata", len(line), flow.MaxMetadata-1)
		}
		g.lines = g.lines[:0]
	})
}

// streamTo returns a framesOf for fuzz, which sends the data to a TCP port, with a SYN if order is odd.
func streamTo(port uint16) func([]byte, int, uint64) [][]byte {
	return func(data []byte, size int, order uint64) [][]byte {
		c := connect(0, port)
		return append(c.Open()[:order&1], c.Client.Stream(data, size)...)
	}
}

func FuzzTLS(f *testing.F) {
	serverHello := ServerHello(ALPN("h2"), HelloExtension(43, Codes(0x0304)))
	fuzz(f, [][]byte{Records(hello), Records(GoHello("a"), 3, 700), Records(serverHello)}, streamTo(443))
}

func FuzzHTTPAndSSH(f *testing.F) {
	fuzz(f, [][]byte{
		append([]byte("CONNECT a://b@c/d?e HTTP/1.1\r\nHost: a\r\nUser-Agent: é\r\n\r\n"), Records(hello)...),
		[]byte("HTTP/1.1 200 OK\r\n"),
		[]byte("PROXY a\r\nHello\r\nSSH-2.0-a\r\n"),
	}, streamTo(80))
}

func FuzzDNS(f *testing.F) {
	seeds := [][]byte{Question("a.example", 1), Answer("a.example", 1, "b.example", "192.0.2.7", "2001:db8::7")}
	fuzz(f, seeds, func(data []byte, size int, order uint64) [][]byte {
		overTCP := streamTo(53)(slices.Concat(Sized(2, data), data), size, order)
		return slices.Concat(overTCP, datagrams(0, 53, data, data[:min(size, len(data))]), datagrams(0, -53, data))
	})
}

func FuzzQUIC(f *testing.F) {
	ackWithECN := Hex("03 05 00 01 00 01 01 01 01 01")
	seeds := [][]byte{
		Crypto(hello, 0, len(hello)),
		slices.Concat(ackWithECN, Crypto(hello, 9, len(hello)), Crypto(hello, 0, 9)),
		Initial{Token: "t"}.Seal(),
	}
	fuzz(f, seeds, func(data []byte, size int, _ uint64) [][]byte {
		at := min(size, len(data))
		asFrames := datagrams(0, 443, Initial{}.Seal(data[:at]), Initial{Number: 1}.Seal(data[at:]))
		asPacket := datagrams(1, 443, data)
		return append(asFrames, asPacket...)
	})
}
