package app_test

import (
	"testing"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// yielding feeds frames while the Reader yields.
func (g *rig) yielding(runs ...[][]byte) *rig {
	g.Yields = true
	g.feed(runs...)
	g.Yields = false
	return g
}

func TestAYieldingReaderCountsEachFlowThatItSkips(t *testing.T) {
	request := []byte("GET / HTTP/1.1\r\nHost: a.example\r\n\r\n")
	c := connect(1, 80)
	g := newRig(t, settings{}).yielding(c.Open()).feed(c.Client.Send(request))
	Equal(t, "a connection that began meanwhile", g.end(), "2 overload")

	c = connect(1, 80)
	g = newRig(t, settings{}).feed(c.Open()).yielding(c.Client.Send(request[:5], request[5:]))
	Equal(t, "a request in two parts", g.end(), "1 overload")

	ping := [][]byte{Ether(IP("10.0.0.1", "10.0.0.2"), ICMP(8, 0))}
	g = newRig(t, settings{}).yielding(datagrams(1, 9, request, request), ping)
	Equal(t, "two datagrams and a ping", g.end(), "1 overload")
}

func TestSkippedPacketsNeverCountUnderAnotherName(t *testing.T) {
	ask := func(name string) [][]byte { return datagrams(1, 53, Question(name, 1)) }
	g := newRig(t, settings{}).feed(ask("a.example"))
	g.yielding(ask("b.example"), ask("c.example")).feed(ask("d.example"))
	Equal(t, "DNS", g.end(), "name=a.example type=1; name=d.example type=1; 2 overload")
	Equal(t, "its records", g.total.Records, 3)

	c, next := connect(1, 80), connect(1, 80)
	next.Client.Send(make([]byte, 100_000)) // so that its SYN has another number
	g = newRig(t, settings{}).feed(c.Open(), c.Client.Send([]byte("GET / HTTP/1.1\r\nHost: a.example\r\n\r\n")))
	g.yielding(next.Open()[:1]).end()
	Equal(t, "records of two connections on the same ports", g.total.Records, 3)
}
