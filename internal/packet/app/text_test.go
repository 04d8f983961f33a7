package app_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet/app"
)

func TestHTTPAndSSHCutAtEveryOffset(t *testing.T) {
	request := []byte("GET /a?secret HTTP/1.1\r\nAccept: */*\r\nhOST:\t example.com \r\nUser-Agent: curl/8\r\n\r\n")
	everyCut(t, 80, request, "host=example.com method=GET target=/a agent=curl/8")
	everyCut(t, 1, []byte("HTTP/1.1 404"), "status=404")
	everyCut(t, 80, []byte("SSH-2.0-OpenSSH_9.9 Debian\r\n"), "client=SSH-2.0-OpenSSH_9.9 Debian")
}

func TestRequests(t *testing.T) {
	const getRoot = "method=GET target=/"
	for _, test := range []struct{ request, want string }{
		{"GET / HTTP/1.0\n\nHost: body.example\n", getRoot},
		{"M-SEARCH * HTTP/1.1\r\nHost: a\r\nHost: b\r\nUser-Agent:\r\n\r\n", "host=a method=M-SEARCH target=*"},
		{"GET /1 HTTP/1.1\r\n\r\nGET /2 HTTP/1.1\r\nHost: b\r\n\r\n", "method=GET target=/1"},
		{"GET ftp://user:pass@a/b@c?d HTTP/1.1\r\nHostile: no\r\n\r\n", "method=GET target=ftp://a/b@c"},
		{"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nPUT /a b HTTP/1.1\r\n\r\n", "method=PUT target=/a b"},
		{
			"GET / HTTP/1.1\r\nUser-Agent: \x1b[2J\xff\u202eé\x00\r\n\r\n",
			getRoot + ` agent=\x1b[2J\xff\xe2\x80\xaeé\x00`,
		},
		{"GET / HTTP/1.1\r\nHost: a\r\n", "host=a method=GET target=/; 1 incomplete"},
		{
			"GET /" + strings.Repeat("é", 999) + " HTTP/1.1\r\n\r\n",
			getRoot + strings.Repeat("é", flow.MaxValue/2-1) + "; 1 over limit",
		},
		{"GET / HTTP/1.1\r\nCookie: " + strings.Repeat("c", 9000) + "\r\nHost: a\n\n", "host=a " + getRoot},
		{"GET / HTTP/1.1\r\nCookie: " + strings.Repeat("c", 19000), getRoot + "; 1 over limit"},
		{"\r\nGET / HTTP/1.1\r\n\r\n", getRoot},
		{"\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x02\n\nGET / HTTP/1.1\r\n\r\n", getRoot},
		{"CONNECT user:pass@a:443 HTTP/1.1\r\n\r\n", "method=CONNECT target=a:443"},
		{"PRI * HTTP/2.0\r\n\r\n", ""},
		{"OPTIONS sip:a SIP/2.0\r\n\r\n", ""},
		{"GET HTTP/1.1\r\n\r\n", ""},
		{"HTTP/1.1 OK\r\n\r\n", ""},
	} {
		c := connect(0, 8000)
		got := read(t, c.Open(), c.Client.Stream([]byte(test.request), 1460))
		Equal(t, test.request[:min(len(test.request), 50)], got, test.want)
	}
}

func TestOnlyTheHTTPHostIsRepeatedOnLaterRecords(t *testing.T) {
	c := connect(0, 80)
	g := newRig(t, settings{biflow: true}).feed(c.Open(), c.Client.Send([]byte("POST / HTTP/1.1\r\nHost: a\r\n\r\n")))
	for range 1000 {
		g.feed(c.Client.Send(make([]byte, 100)), c.Server.Send(nil))
	}
	g.feed(c.Server.Send([]byte("HTTP/1.1 100 Continue\r\n\r\n"), []byte("HTTP/1.1 200 OK\r\n\r\n"))).wait(time.Minute)
	g.feed(c.Client.Send([]byte("GET / HTTP/1.1\r\nHost: b\r\n\r\n")))
	Equal(t, "records", g.end(), "host=a method=POST target=/ status=100; host=a")
}

func TestSSHBannersAreAssignedToClientAndServer(t *testing.T) {
	const want = "client=SSH-2.0-c; server=SSH-1.99-s"
	banners := func(c *Connection) [][]byte {
		client := c.Client.Send([]byte("SSH-2.0-c\n\x00\x00"))
		server := c.Server.Send([]byte("\x1b[1mWelcome.\r\n"), []byte("No trespassing.\r\nSS"), []byte("H-1.99-s\r\n"))
		return append(client, server...)
	}
	Equal(t, "by the ports", read(t, banners(connect(0, 22))), want)
	c := connect(0, 50000)
	open, frames := c.Open(), banners(c)
	Equal(t, "by the SYNs", read(t, open, frames), want)
	Equal(t, "by the other's SYN", read(t, open[:1], frames), want)
	Equal(t, "no end", read(t, c.Client.Send([]byte("SSH-2.0-"+strings.Repeat("x", 300)))), "1 malformed")
}

func TestAnotherProtocolsTextIsNeverStored(t *testing.T) {
	quotes := [][]byte{
		[]byte("Subject: a\r\nSSH-2.0-words\r\n"), []byte("SSH-2.0-words\r\n"), []byte("GET /words HTTP/1.1\r\n\r\n"),
	}
	c := connect(0, 25)
	start := slices.Concat(c.Open(), c.Server.Send([]byte("220 a\r\n")), c.Client.Send([]byte("DATA\r\n")))
	Equal(t, "in a mail", read(t, start, c.Client.Send(quotes...), c.Server.Send(quotes...)), "")
	Equal(t, "in a download", read(t, connect(0, 80).Server.Send(quotes[:2]...)), "")
}

func TestAHeaderThatOutlastsItsRecord(t *testing.T) {
	c := connect(0, 80)
	g := newRig(t, settings{})
	for _, lines := range []string{"GET / HTTP/1.1\r\nUser-Agent: a\r\n", "User-Agent: b\r\nHost: c\r\n", "\r\n"} {
		g.feed(c.Client.Send([]byte(lines))).wait(time.Minute)
	}
	Equal(t, "records", g.end(), "method=GET target=/ agent=a; host=c; host=c")
}

func TestTheRoundTrip(t *testing.T) {
	timing := func() *rig { return newRig(t, settings{Config: app.Config{Protocols: 1 << app.RTT}}) }
	open := connect(0, 443).Open()
	Equal(t, "plain", timing().feed(open[:1]).wait(36900*time.Microsecond).feed(open[1:]).end(), "rtt=37")
	repeated := timing().feed(open[:1]).wait(time.Second).feed(open).wait(time.Second).feed(open)
	Equal(t, "both repeated", repeated.end(), "rtt=1")
	Equal(t, "read in the wrong order", timing().feed(open[1:]).wait(-6*time.Millisecond).feed(open[:1]).end(), "rtt=5")
	Equal(t, "no SYN", timing().feed(open[1:]).end(), "")
	other := connect(0, 443)
	other.Client.Send(make([]byte, 40000), make([]byte, 40000))
	Equal(t, "another connection's reply", timing().feed(open[:1], other.Open()[1:]).end(), "")

	const client, server = "2001:db8::1", "2001:db8::2"
	c := Connect(Stack(), client, server, 1, 2)
	c.Client.Under = Stack(MACs(1, 2), MPLS(16), IP("10.9.0.1", "10.9.0.2"), GTP(1, 0), IP(client, server))
	c.Server.Under = Stack(MACs(2, 1), MPLS(17), IP("10.9.0.2", "10.9.0.1"), GTP(2, 0), IP(server, client))
	tunneled := timing().feed(c.Open(), c.Client.Send(Records(hello)))
	Equal(t, "each way has its own label and tunnel", tunneled.end(), "rtt=1")
}

func TestTheListOfProtocols(t *testing.T) {
	for typed, want := range map[string]string{ // a semicolon stands between repeats of the flag
		"all": "all", "none": "none", "DNS, tls": "tls,dns", "rtt,all": "all", "tls,quic,dns,http,ssh,rtt": "all",
		"dns;ssh": "dns,ssh", "all;none": "none",
	} {
		var list app.Protocols
		for flag := range strings.SplitSeq(typed, ";") {
			Must(t, list.Set(flag))
		}
		Equal(t, typed, list.String(), want)
	}
	var list app.Protocols
	Fails(t, list.Set("tls,https"), `did you mean "tls"`)
	Fails(t, list.Set(""), "all, none, tls")
}
