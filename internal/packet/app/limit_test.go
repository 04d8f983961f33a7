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

func TestAFloodOfHalfHellosPushesOutItsOwn(t *testing.T) {
	const flood, room = 20_000, 16 << 10
	g := newRig(t, settings{flows: 2 * flood})
	g.quiet = true
	var waiting [][]byte
	for n := range flood {
		halves := connect(n, 443).Client.Stream(Records(hello), 60)
		if g.feed(halves[:1]).wait(-time.Millisecond); n%1000 == 0 { // a real one ends a thousand later
			g.feed(waiting)
			waiting = halves[1:]
		}
	}
	g.feed(waiting).end()
	Equal(t, "read", g.Counts.Read[app.TLS], flood/1000)
	Equal(t, "given up", g.Counts.GivenUp, [app.Causes]uint64{app.Incomplete: room - 1, app.NoMemory: flood - flood/1000 - room + 1})
	Equal(t, "packets", g.total.Packets, flood+flood/1000)
}

func TestValuesThatFindNoRoomAreCounted(t *testing.T) {
	const flows = 2000
	long := strings.Repeat("x", 500)
	g, request := newRig(t, settings{flows: flows}), []byte("GET /"+long+" HTTP/1.1\r\nHost: "+long+"\r\nUser-Agent: "+long+"\r\n\r\n")
	for round := range 2 { // the second finds the room that the first has left
		for n := range flows {
			g.feed(connect(n, 80).Client.Send(request))
		}
		for g.wait(2 * time.Hour); g.cache.Len() > 0; g.wait(time.Second) {
			g.cache.Sweep(g.frame[0].Time)
		}
		g.cache.Flush()
		whole := len(slices.DeleteFunc(slices.Clone(g.lines), func(line string) bool { return !strings.HasSuffix(line, "agent="+long) }))
		Equal(t, fmt.Sprint(whole, " are whole"), whole > 1000*(round+1) && whole+int(g.Counts.GivenUp[app.NoMemory]) == flows*(round+1), true)
	}
	Equal(t, "packets", g.total.Packets, 2*flows)
}

func TestAFlowsWorkIsBounded(t *testing.T) {
	c := connect(0, 80)
	g := newRig(t, settings{}).feed(c.Client.Send([]byte("GET / HTTP/1.1\r\n")), c.Client.Stream([]byte(strings.Repeat("x", 9000)), 1))
	Equal(t, "a line that drips", g.end(), "method=GET target=/; 1 over limit")
	Equal(t, "Initials without end", read(t, slices.Repeat(datagrams(0, 443, Initial{Size: 1200}.Seal([]byte{1})), 2000)), "1 over limit")
}

func TestAFloodGetsItsShareOfTheTime(t *testing.T) {
	const cost, flood = int64(100 * time.Microsecond), 8000
	initial, half := Initial{}.Initials(hello), Records(hello)[:50]
	for name, frames := range map[string]func(n int) [][]byte{
		"Initials":    func(n int) [][]byte { return datagrams(n, 443, initial...) },
		"half hellos": func(n int) [][]byte { return connect(n, 443).Client.Send(half) },
	} {
		var now, spent int64
		var g *rig
		var readings, before uint64
		g = newRig(t, settings{flows: 2 * flood, Config: app.Config{Clock: func() int64 {
			if readings++; readings == 2 && g.Counts.GivenUp[app.NoTime] == before { // it has done the work
				now, spent = now+cost, spent+cost
			}
			return now
		}}})
		g.quiet = true
		feed := func(frames [][]byte) {
			readings, before, now = 0, g.Counts.GivenUp[app.NoTime], now+cost/4
			g.feed(frames)
		}
		for n := range flood {
			feed(frames(n))
		}
		const saved = int64(40 * time.Millisecond)
		Equal(t, fmt.Sprint(name, " take ", spent, " of ", now), spent <= now*app.Share/100+saved+cost && spent > now*app.Share/100, true)
		Equal(t, name+" are counted", g.Counts.GivenUp[app.NoTime], uint64(flood-spent/cost))
		if name == "Initials" {
			feed(datagrams(0, 53, Question("a", 1)))
			Equal(t, "DNS goes on", g.Counts.Read[app.DNS], 1)
		}
		g.end()
		Equal(t, "packets", g.total.Packets >= flood, true)
	}
}

// assorted returns some of every protocol, in parts and out of order.
func assorted(n int) [][]byte {
	secure, web, shell, resolver := connect(n, 443), connect(n, 80), connect(n, 22), connect(n, 53)
	long, _ := padded(3000)
	return slices.Concat(secure.Open(), reversed(secure.Client.Stream(Records(long, 9), 1400)), secure.Server.Send(Records(ServerHello(ALPN("h2")))), secure.Close(),
		web.Open(), web.Client.Stream([]byte("GET http://a@b/ HTTP/1.1\r\nHost: \xffé\r\n\r\n"), 20), web.Server.Send([]byte("HTTP/1.1 200 OK\r\n")), web.Close(),
		shell.Open(), shell.Client.Send([]byte("SSH-2.0-a\r\n")), shell.Close(), resolver.Open(), resolver.Client.Stream(Sized(2, Question("a", 1)), 9), resolver.Close(),
		datagrams(n, 53, Question("a", 1), Question("b", 1)), datagrams(n, -53, Answer("b", 1, "192.0.2.7", "2001:db8::7")), datagrams(n, 443, Initial{}.Initials(long)...))
}

func TestNoOrderOfPacketsChangesACount(t *testing.T) {
	random, frames := rand.New(rand.NewPCG(7, 8)), slices.Concat(assorted(0), assorted(1))
	again := connect(0, 443)
	again.Client.Send(make([]byte, 9000))
	frames = slices.Concat(frames, again.Open(), again.Client.Send(Records(hello)))
	for round := range 12 {
		s := settings{Config: app.Config{Protocols: app.All}, biflow: round%2 == 0, flows: []int{5, 100_000}[round/2%2]}
		hasCopies := s.flows > 5 // a full cache may count those twice, with any settings
		g := newRig(t, s)
		s.blind = true
		plain := newRig(t, s)
		for range 400 {
			pause := []time.Duration{0, time.Second, 2 * time.Hour}[random.IntN(3)]
			if hasCopies {
				pause = 2 * time.Hour
			}
			g.wait(pause)
			plain.wait(pause)
			for range 40 {
				frame, isOutbound := [][]byte{frames[random.IntN(len(frames))]}, hasCopies && random.IntN(2) == 0
				for _, g := range []*rig{g, plain} {
					g.frame[0].Outbound, g.quiet = isOutbound, true
					g.feed(frame).cache.Sweep(g.frame[0].Time)
				}
			}
		}
		g.end()
		plain.end()
		Equal(t, fmt.Sprint("round ", round), [2]uint64{g.total.Packets, g.total.Octets}, [2]uint64{plain.total.Packets, plain.total.Octets})
	}
}

func TestReadingAllocatesNothing(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("the standard library's AES allocates")
	}
	var now int64
	g, frames := newRig(t, settings{Config: app.Config{Protocols: app.All, Clock: func() int64 { return now }}, biflow: true}), assorted(0)
	g.quiet = true
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for range 1000 {
			g.wait(2 * time.Hour).feed(frames)
		}
	}), 0)
	Equal(t, "read", g.Counts.Read, [app.ProtocolCount]uint64{4000, 2000, 8000, 4000, 2000, 8000})
}

// fuzz has a function turn each input into frames, which must all be counted, and give only text.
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
		defer Briskly(t)()
		for g.feed(frames).wait(2 * time.Hour); g.cache.Len() > 0; g.wait(time.Second) {
			g.cache.Sweep(g.frame[0].Time)
		}
		g.cache.Flush()
		Equal(t, "packets", g.total.Packets, g.decoder.Counts.Fates[packet.Metered])
		for _, line := range g.lines {
			Equal(t, line, utf8.ValidString(line) && !strings.ContainsFunc(line, unicode.IsControl) && len(line) < flow.MaxMetadata, true)
		}
		g.lines = g.lines[:0]
	})
}

func streamTo(port uint16) func([]byte, int, uint64) [][]byte {
	return func(data []byte, size int, order uint64) [][]byte {
		c := connect(0, port)
		return append(c.Open()[:order&1], c.Client.Stream(data, size)...)
	}
}

func FuzzTLS(f *testing.F) {
	fuzz(f, [][]byte{Records(hello), Records(GoHello("a"), 3, 700), Records(ServerHello(ALPN("h2"), HelloExtension(43, Codes(0x0304))))}, streamTo(443))
}

func FuzzHTTPAndSSH(f *testing.F) {
	fuzz(f, [][]byte{
		append([]byte("CONNECT a://b@c/d?e HTTP/1.1\r\nHost: a\r\nUser-Agent: é\r\n\r\n"), Records(hello)...), []byte("HTTP/1.1 200 OK\r\n"), []byte("PROXY a\r\nHello\r\nSSH-2.0-a\r\n"),
	}, streamTo(80))
}

func FuzzDNS(f *testing.F) {
	fuzz(f, [][]byte{Question("a.example", 1), Answer("a.example", 1, "b.example", "192.0.2.7", "2001:db8::7")}, func(data []byte, size int, order uint64) [][]byte {
		return slices.Concat(streamTo(53)(slices.Concat(Sized(2, data), data), size, order), datagrams(0, 53, data, data[:min(size, len(data))]), datagrams(0, -53, data))
	})
}

func FuzzQUIC(f *testing.F) {
	seeds := [][]byte{Crypto(hello, 0, len(hello)), slices.Concat(Hex("03 05 00 01 00 01 01 01 01 01"), Crypto(hello, 9, len(hello)), Crypto(hello, 0, 9)), Initial{Token: "t"}.Seal()}
	fuzz(f, seeds, func(data []byte, size int, _ uint64) [][]byte { // as frames, and as a packet
		at := min(size, len(data))
		return append(datagrams(0, 443, Initial{}.Seal(data[:at]), Initial{Number: 1}.Seal(data[at:])), datagrams(1, 443, data)...)
	})
}
