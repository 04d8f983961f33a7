package app_test

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// digest returns a list's hash as JA4 writes it.
func digest(text string) string { return fmt.Sprintf("%.6x", sha256.Sum256([]byte(text))) }

var (
	hello = HelloTo("example.com")
	// helloValues is the metadata of hello.
	helloValues = "sni=example.com ja4=t13d0304h2_" + digest("1301,1302,c02f") + "_" + digest("000d,002b_0403,0804")
)

// padded returns a hello whose body has size bytes, and the metadata that it should give.
func padded(size int) ([]byte, string) {
	message := HelloTo("example.com", HelloExtension(21, make([]byte, size-len(hello))))
	ja4 := "t13d0305h2_" + digest("1301,1302,c02f") + "_" + digest("000d,0015,002b_0403,0804")
	return message, "sni=example.com ja4=" + ja4
}

func readHello(t *testing.T, message []byte) string {
	return read(t, connect(0, 443).Client.Send(Records(message)))
}

func TestTheExampleOfTheJA4Specification(t *testing.T) {
	ciphers := Codes(0x1301, 0x1302, 0x1303, 0xc02b, 0xc02f, 0xc02c, 0xc030, 0xcca9, 0xcca8, 0xc013, 0xc014,
		0x009c, 0x009d, 0x002f, 0x0035)
	build := func(grease []byte, algorithms ...uint16) []byte {
		extensions := [][]byte{
			ServerName("a"),
			ALPN("h2", "http/1.1"),
			HelloExtension(43, Sized(1, grease, Codes(0x0303, 0x0304))),
			HelloExtension(13, Sized(2, grease, Codes(algorithms...), grease)),
		}
		for _, typ := range []uint16{0x1b, 0x33, 0x4469, 0x17, 0x2d, 0x05, 0x23, 0x12, 0xff01, 0x0b, 0x0a, 0x15} {
			extensions = append(extensions, HelloExtension(typ))
		}
		if grease != nil {
			extensions = append(extensions, HelloExtension(0x2a2a))
		}
		return ClientHello(append(grease, ciphers...), extensions...)
	}
	for _, grease := range [][]byte{nil, Codes(0xfafa)} {
		message := build(grease, 0x0403, 0x0804, 0x0401, 0x0503, 0x0805, 0x0501, 0x0806, 0x0601)
		Equal(t, "with algorithms", readHello(t, message), "sni=a ja4=t13d1516h2_8daaf6152771_e5627efa2ab1")
		Equal(t, "without", readHello(t, build(grease)), "sni=a ja4=t13d1516h2_8daaf6152771_6d807ffa2a79")
	}
}

func TestTheFirstPartOfAFingerprint(t *testing.T) {
	many := make([]uint16, 150)
	for want, extensions := range map[string][][]byte{
		"t12i000000_000000000000_000000000000": nil,
		"t12i0001ac":                           {ALPN("abc", "h2")},
		"t12i0001h1":                           {ALPN("\x1a\x1a", "http/1.1")},
		"t12i0001xx":                           {ALPN("x")},
		"t12i0001ad":                           {ALPN("\xab\xcd")},
		"t12i00013b":                           {ALPN("0\xab")},
		"t12i000100":                           {ALPN("")},
		"t12d000100":                           {HelloExtension(0)},
		"t00i000100":                           {HelloExtension(43, Sized(1, Codes(0x7f1c, 0x0303)))},
		"ts3i000100":                           {HelloExtension(43, Sized(1, Codes(0x0300)))},
		"t12i000100_000000000000_" + digest("0032"): {HelloExtension(50, Sized(2, Codes(0x0403)))},
		"t12i009900": slices.Repeat([][]byte{HelloExtension(7)}, 120),
	} {
		Contains(t, readHello(t, ClientHello(nil, extensions...)), "ja4="+want)
	}
	Contains(t, readHello(t, ClientHello(Codes(many...))), "ja4=t12i990000")
}

func TestAHelloCutAtEveryOffset(t *testing.T) {
	everyCut(t, 443, Records(hello), helloValues)
	everyCut(t, 53, Records(hello, 2), helloValues)
	long, want := padded(2100)
	everyCut(t, 8080, Records(long), want)
}

func TestAHelloInAnyRecords(t *testing.T) {
	g := newRig(t, settings{})
	var all []int
	for at := 1; at < len(hello); at++ {
		g.feed(connect(at, 443).Client.Send(Records(hello, at)))
		all = append(all, at)
	}
	Equal(t, "two", g.tally(), fmt.Sprint(len(all), "× ", helloValues))
	everyCut(t, 443, Records(hello, 1, 2, 3, 4, 5, 50), helloValues)
	withAlert := slices.Replace(Records(hello, 9), 14, 15, 21)
	Equal(t, "another type between", read(t, connect(0, 443).Client.Send(withAlert)), "1 malformed")
}

func TestTheLongestHelloInAnySegments(t *testing.T) {
	longest, want := padded(app.MaxMessage)
	random := rand.New(rand.NewPCG(1, 2))
	var cuts []int
	for at := 1; at < len(longest); at++ {
		cuts = append(cuts, at)
	}
	for _, size := range []int{1, 7, 536, 1460, 9000, 20000} {
		c := connect(0, 443)
		open, frames := c.Open(), c.Client.Stream(Records(longest, 1<<14), size)
		Equal(t, fmt.Sprint("in order, by ", size), read(t, open, frames), want)
		Equal(t, fmt.Sprint("backwards, by ", size), read(t, open, reversed(frames)), want)
		frames = append(frames, frames[:len(frames)/2]...)
		random.Shuffle(len(frames), func(i, j int) { frames[i], frames[j] = frames[j], frames[i] })
		Equal(t, fmt.Sprint("shuffled and repeated, by ", size), read(t, open, frames), want)
	}
	backwards := reversed(connect(0, 443).Client.Stream(Records(longest, 1<<14), 536))
	Equal(t, "backwards without a SYN", read(t, backwards), want)
	Equal(t, "a record for each byte", read(t, connect(0, 443).Client.Stream(Records(longest, cuts...), 1460)), want)
	tooLong, _ := padded(app.MaxMessage + 1)
	Equal(t, "one more", read(t, connect(0, 443).Client.Stream(Records(tooLong, 1<<14), 1460)), "1 over limit")
}

func TestARetransmissionMayBeCutElsewhere(t *testing.T) {
	first, again := connect(0, 443), connect(0, 443)
	open := first.Open()
	again.Open() // advances its sequence numbers to match
	start := first.Client.Stream(Records(hello), 30)[:2]
	rest := again.Client.Stream(Records(hello), 50)[1:]
	Equal(t, "hello", read(t, open, start, rest), helloValues)
}

// ja4Of computes the fingerprint of a TLS 1.3 hello with a server name and h2, from what crypto/tls has parsed.
func ja4Of(h *tls.ClientHelloInfo) string {
	list := func(codes []uint16) string {
		return strings.ReplaceAll(strings.Trim(fmt.Sprintf("%04x", codes), "[]"), " ", ",")
	}
	var algorithms []uint16
	for _, scheme := range h.SignatureSchemes {
		algorithms = append(algorithms, uint16(scheme))
	}
	ciphers := slices.Sorted(slices.Values(h.CipherSuites))
	extensions := slices.Sorted(slices.Values(h.Extensions))
	extensions = slices.DeleteFunc(extensions, func(typ uint16) bool { return typ == 0 || typ == 16 })
	return fmt.Sprintf("t13d%02d%02dh2_%s_%s", len(h.CipherSuites), len(h.Extensions),
		digest(list(ciphers)), digest(list(extensions)+"_"+list(algorithms)))
}

func TestTheHelloOfTheStandardLibrary(t *testing.T) {
	ours, theirs := net.Pipe()
	go func() {
		_ = tls.Client(theirs, &tls.Config{ServerName: "go.example", NextProtos: []string{"h2"}}).Handshake()
	}()
	stream := make([]byte, 1<<14)
	n, err := ours.Read(stream)
	Must(t, errors.Join(err, ours.Close()))

	var want string // as Go's server reads it
	ours, theirs = net.Pipe()
	go func() { _, _ = theirs.Write(stream[:n]); _ = theirs.Close() }()
	_ = tls.Server(ours, &tls.Config{GetConfigForClient: func(h *tls.ClientHelloInfo) (*tls.Config, error) {
		want = "sni=go.example ja4=" + ja4Of(h)
		return nil, net.ErrClosed
	}}).Handshake()
	AtLeast(t, "size of a hello that needs two segments", n, 1461)
	everyCut(t, 443, stream[:n], want)
}

func TestTheServersHello(t *testing.T) {
	certificate := append([]byte{11}, Sized(3, make([]byte, 3000))...)
	everyCut(t, 1, Records(ServerHello(ALPN("http/1.1"))), "alpn=http/1.1 version=771")
	Equal(t, "TLS 1.3", readHello(t, ServerHello(HelloExtension(43, Codes(0x0304)))), "version=772")
	flight := connect(0, 1).Server.Stream(Records(append(ServerHello(), certificate...)), 1460)
	Equal(t, "the rest of its record is lost", read(t, flight[:1]), "version=771")
}

func TestAHelloAfterAnotherProtocol(t *testing.T) {
	text := func(s string) []byte { return []byte(s) }
	for name, before := range map[string][][]byte{
		"SMTP":       {text("EHLO example.org\r\n"), text("STARTTLS\r\n")},
		"XMPP":       {text("<stream:stream>"), text("<starttls/>")},
		"PostgreSQL": {Hex("00000008 04d2162f")},
		"SOCKS":      {Hex("050100"), Hex("05010001 c0000201 01bb")},
		"no line":    {text("HELLO there")},
		"fifteen":    slices.Repeat([][]byte{text("NOOP\r\n")}, 15),
	} {
		c := connect(0, 25)
		open := c.Open()
		lead := c.Client.Send(before...)
		parts := c.Client.Stream(Records(hello), 60)
		Equal(t, name, read(t, open, lead, parts), helloValues)
		Equal(t, name+", backwards", read(t, open, lead, reversed(parts)), helloValues)
		Equal(t, name+", after a loss", read(t, open, lead[1:], parts), helloValues)
		joined := connect(0, 25).Client.Send(append(before[0], Records(hello)...))
		Equal(t, name+", in one segment", read(t, joined), helloValues)
	}
	c := connect(0, 25)
	seventeen := slices.Repeat([][]byte{text("NOOP\r\n")}, 17)
	Equal(t, "too late", read(t, c.Open(), c.Client.Send(seventeen...), c.Client.Send(Records(hello))), "")

	c = connect(0, 3128)
	frames := slices.Concat(
		c.Open(),
		c.Client.Send(text("CONNECT example.com:443 HTTP/1.1\r\nHost: example.com:443\r\n\r\n")),
		c.Server.Send(text("HTTP/1.1 407 Who?\r\n\r\n")),
		c.Client.Send(text("CONNECT other.example:443 HTTP/1.1\r\n\r\n")),
		c.Server.Send(text("HTTP/1.1 200 OK\r\n\r\n")),
		c.Client.Send(Records(hello)),
		c.Server.Send(Records(ServerHello())),
	)
	Equal(t, "CONNECT", read(t, frames),
		helloValues+" host=example.com:443 method=CONNECT target=example.com:443; version=771 status=407")
	readOnly := func(p app.Protocol) string {
		return newRig(t, settings{Config: app.Config{Protocols: 1 << p}}).feed(frames).end()
	}
	Equal(t, "only TLS", readOnly(app.TLS), helloValues+"; version=771")
	Equal(t, "only SSH", readOnly(app.SSH), "")
}

func TestTheFirstHelloNamesEveryRecordOfItsConnection(t *testing.T) {
	c := connect(0, 443)
	g := newRig(t, settings{Config: app.Config{Protocols: app.All}, biflow: true})
	g.feed(c.Open(), c.Client.Send(Records(hello)), c.Server.Send(Records(ServerHello())))
	g.feed(c.Client.Send(Records(HelloTo("second.example"))))
	g.wait(time.Minute).feed(c.Server.Send(make([]byte, 9))).wait(time.Minute).feed(c.Close())
	c = connect(0, 443)
	g.feed(c.Open(), c.Client.Send(Records(ClientHello(nil))))
	firstConnection := "rtt=1 " + helloValues + " version=771; " + helloValues + "; " + helloValues
	Equal(t, "records", g.end(), firstConnection+"; rtt=1 ja4=t12i000000_000000000000_000000000000")
}

func TestAHelloThatLacksBytesIsCounted(t *testing.T) {
	c := connect(0, 443)
	open, parts := c.Open(), c.Client.Stream(Records(hello), 40)
	Equal(t, "the first is lost", read(t, open, parts[1:]), "1 incomplete")
	Equal(t, "the last is lost", read(t, open, parts[:2]), "1 incomplete")
	Equal(t, "all are lost", read(t, open, c.Close()), "1 incomplete")
	much := c.Client.Stream(make([]byte, 200_000), 1400)
	Equal(t, "the first comes after much else", read(t, open, parts[1:], much, parts[:1]), "1 incomplete")
	for _, snap := range []int{54, 56, 96} {
		g := newRig(t, settings{})
		g.snap = snap
		Equal(t, fmt.Sprint("cut at ", snap), g.feed(connect(0, 443).Client.Send(Records(hello))).end(), "1 incomplete")
	}
	g := newRig(t, settings{})
	c = connect(0, 25)
	g.snap = 200
	g.feed(c.Open(), c.Client.Send(make([]byte, 999), Records(hello)))
	Equal(t, "only something else is cut", g.end(), helloValues)
	Equal(t, "a wrong length inside", readHello(t, slices.Replace(slices.Clone(hello), 39, 40, 0xff)), "1 malformed")
}

func TestAHelloInFragments(t *testing.T) {
	long, want := padded(1300)
	inner := Header("10.0.0.1", "192.0.2.1")
	for name, fragments := range map[string]func(tcp Layer) []Layer{
		"IPv4": func(tcp Layer) []Layer { return inner.Fragments(512, tcp) },
		"IPv6": func(tcp Layer) []Layer { return Header("2001:db8::1", "2001:db8::2").Fragments(512, tcp) },
		"GTP": func(tcp Layer) []Layer {
			return Header("10.9.0.1", "10.9.0.2").Fragments(1280, GTP(7, 1), inner.Layer, tcp)
		},
		"ERSPAN": func(tcp Layer) []Layer {
			return Header("2001:db8::8", "2001:db8::9").Fragments(256, ERSPAN(1), MACs(3, 4), inner.Layer, tcp)
		},
	} {
		g := newRig(t, settings{})
		c := connect(0, 443)
		for part := range slices.Chunk(Records(long), 1290) {
			for _, fragment := range fragments(c.Client.Segment(0x10, part)) {
				g.feed([][]byte{Ether(fragment)})
			}
		}
		Equal(t, name, g.end(), want)
		Equal(t, name+": packets", g.total.Packets, g.decoder.Counts.Fates[packet.Metered])
	}
}

func TestANewConnectionOnPortsThatNeverClosed(t *testing.T) {
	for biflow, want := range map[bool]string{
		false: "2× rtt=1 " + helloValues + "; 2× version=771",
		true:  "2× rtt=1 " + helloValues + " version=771",
	} {
		g := newRig(t, settings{Config: app.Config{Protocols: app.All}, biflow: biflow})
		c := connect(0, 443)
		for range 2 {
			open := c.Open()
			g.feed(open, c.Client.Send(Records(hello)), open, c.Server.Send(Records(ServerHello())))
			c.Client.Send(make([]byte, 9000))
		}
		Equal(t, fmt.Sprint("biflow ", biflow), g.tally(), want)
		Equal(t, "packets", g.total.Packets, 12)
	}
	c := connect(0, 443)
	open := c.Open()
	got := read(t, c.Client.Send(Records(hello)), open, c.Client.Send([]byte("more")))
	Equal(t, "a SYN that is only late", got, helloValues)
}

func TestTheByteOfAKeepAliveIsIgnored(t *testing.T) {
	for _, garbage := range [][]byte{{0}, {'A'}, {22}} {
		readAfter := func(port uint16, message []byte) string {
			return read(t, connect(0, port).Client.Send(garbage, message))
		}
		Equal(t, "before a hello", readAfter(443, Records(hello)), helloValues)
		Equal(t, "before a request", readAfter(80, []byte("GET / HTTP/1.1\r\n\r\n")), "method=GET target=/")
		Equal(t, "before a question", readAfter(53, framedQuestion("a")), "name=a type=1")
		halves := connect(0, 443).Client.Send(Records(hello)[:70], Records(hello)[70:])
		keepAlive := connect(0, 443).Client.Send(make([]byte, 69), garbage)[1:]
		Equal(t, "within a hello", read(t, halves[:1], keepAlive, halves[1:]), helloValues)
	}
}
