package app_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// framedQuestion returns a question of type A as it is sent over TCP.
func framedQuestion(name string) []byte { return Sized(2, Question(name, 1)) }

func TestAResolverThatReusesOnePort(t *testing.T) {
	var frames [][]byte
	var asked, answered, both []string
	for i := range 300 {
		name := fmt.Sprint("Host", i/2, ".example")
		address := []string{"192.0.2.7", "2001:db8::7"}[i%2]
		typ := uint16(1 + i%2*27) // A or AAAA
		question, answer := Question(name, typ), Answer(name, typ, "alias.example", address, address)
		frames = slices.Concat(frames, datagrams(0, 53, question, question), datagrams(0, -53, answer))
		asked = append(asked, fmt.Sprint("name=", name, " type=", typ))
		answered = append(answered, asked[i]+" code=0 answer="+address+","+address)
		both = append(both, asked[i], answered[i])
	}
	g := newRig(t, settings{}).feed(frames)
	Equal(t, "metadata", g.end(), strings.Join(both, "; "))
	Equal(t, "records", g.total.Records, 600)
	Equal(t, "packets", g.total.Packets, 900)
	Equal(t, "records ended by the next question", g.cache.Ended()[flow.NextQuestion], 598)

	g = newRig(t, settings{biflow: true}).feed(frames)
	Equal(t, "metadata of biflows", g.end(), strings.Join(answered, "; "))
	Equal(t, "biflow records", g.total.Records, 300)
	Equal(t, "packets of biflows", g.total.Packets, 900)
}

func TestAnAnswerNeverSharesARecordWithAnotherQuestion(t *testing.T) {
	g := newRig(t, settings{biflow: true})
	g.feed(datagrams(0, 53, Question("a", 1), Question("b", 1)))
	g.feed(datagrams(0, -53, Answer("a", 1, "192.0.2.7"), Answer("b", 1)))
	Equal(t, "records", g.end(),
		"name=a type=1; name=b type=1; name=a type=1 code=0 answer=192.0.2.7; name=b type=1 code=3")
	Equal(t, "packets", g.total.Packets, 4)

	g = newRig(t, settings{}).feed(datagrams(0, 53, Question("a", 1), []byte("junk"), []byte("junk"), Question("a", 1)))
	Equal(t, "junk between", g.end(), "name=a type=1; name=a type=1; 2 malformed")
	Equal(t, "records, with one for the junk", g.total.Records, 3)

	g = newRig(t, settings{}).feed(datagrams(0, -53, Answer("a", 1, "192.0.2.7")))
	g.wait(time.Minute).feed(datagrams(0, -53, Answer("a", 1)))
	Equal(t, "after a timeout", g.end(), "name=a type=1 code=0 answer=192.0.2.7; name=a type=1 code=3")
}

func TestQuestionsThatTheHostSendsAndForwards(t *testing.T) {
	questions := datagrams(0, 53, Question("a", 1), Question("b", 1))
	g := newRig(t, settings{})
	g.frame[0].Outbound = true
	Equal(t, "the host's own questions", g.feed(questions).tally(), "1× name=a type=1; 1× name=b type=1")

	g = newRig(t, settings{biflow: true})
	for _, name := range []string{"a", "b"} {
		g.frame[0].Outbound = true
		g.feed(datagrams(0, 53, Question(name, 1)))
		g.frame[0].Outbound = false
		g.feed(datagrams(0, -53, Answer(name, 1)))
	}
	Equal(t, "with their answers", g.tally(), "1× name=a type=1 code=3; 1× name=b type=1 code=3")

	g = newRig(t, settings{})
	g.frame[0].Outbound = true
	for n := range 300 {
		g.feed(datagrams(0, 53, Question(fmt.Sprint("host", n), 1)))
	}
	Equal(t, "names of many questions", strings.Count(g.end(), "name="), 300)
	Equal(t, "packets of many questions", g.total.Packets, 300)
}

func TestForwardedQuestionsCountOnceInAnyOrder(t *testing.T) {
	type sighting struct {
		frames   [][]byte
		outbound bool
	}
	random := rand.New(rand.NewPCG(5, 6))
	for round := range 96 {
		var all []sighting
		for i := range 1 + round%6 {
			name := fmt.Sprint("host", i)
			question, answer := datagrams(0, 53, Question(name, 1)), datagrams(0, -53, Answer(name, 1))
			all = append(all, sighting{question, false}, sighting{question, true})
			all = append(all, sighting{answer, false}, sighting{answer, true})
		}
		random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		g := newRig(t, settings{biflow: round/6%2 == 0})
		for _, s := range all {
			g.frame[0].Outbound = s.outbound
			g.feed(s.frames)
		}
		lines := g.end()
		Equal(t, fmt.Sprint("packets in round ", round), int(g.total.Packets), len(all)/2)
		Equal(t, lines, strings.Count(lines, "code=3"), len(all)/4)
	}
}

func TestAnErrorWithoutItsQuestion(t *testing.T) {
	refused, answer := Hex("0000 8005 0000 0000 0000 0000"), Answer("a", 1)
	got := read(t, datagrams(0, -53, answer, refused, answer))
	Equal(t, "between answers", got, "name=a type=1 code=3; code=5; name=a type=1 code=3")
	g := newRig(t, settings{biflow: true}).feed(datagrams(0, 53, Question("a", 1)), datagrams(0, -53, refused))
	Equal(t, "in a biflow", g.end(), "name=a type=1 code=5")
}

func TestDNSOverTCPGoesOnAfterALoss(t *testing.T) {
	c := connect(0, 53)
	open := c.Open()
	f := c.Client.Send(framedQuestion("a"), framedQuestion("b"), framedQuestion("c"), framedQuestion("d"))
	const withoutB = "name=a type=1; name=c type=1; name=d type=1"
	Equal(t, "lost", read(t, open, f[:1], f[2:]), withoutB+"; 1 incomplete")
	Equal(t, "late", read(t, open, f[:1], f[2:], f[1:2]), withoutB+"; name=b type=1; 1 incomplete")
}

func TestDNSOverTCP(t *testing.T) {
	everyCut(t, 53, Sized(2, Answer("example.com", 1, "192.0.2.7")), "name=example.com type=1 code=0 answer=192.0.2.7")
	huge := Answer("zone.example", 252, slices.Repeat([]string{"alias.example"}, 3000)...)
	stream := slices.Concat(framedQuestion("a"), Sized(2, huge), Sized(2, make([]byte, 12)), framedQuestion("bb"))
	for _, size := range []int{1, 5, 19} {
		c := connect(0, 53)
		got := read(t, c.Open(), c.Client.Stream(stream, size))
		Equal(t, fmt.Sprint("by ", size), got, "name=a type=1; name=zone.example type=252 code=0; name=bb type=1")
	}
	c := connect(0, 53)
	two := c.Client.Send(append(framedQuestion("a"), framedQuestion("b")...))
	Equal(t, "two in one segment", read(t, two), "name=a type=1; 1 over limit")
	g := newRig(t, settings{}).feed(c.Client.Send(framedQuestion("a"), make([]byte, 20)))
	g.wait(time.Minute).feed(c.Client.Send(nil))
	Equal(t, "a stream that stops being DNS", g.end(), "name=a type=1; 1 malformed")
}

func TestOddDNSMessages(t *testing.T) {
	const query, response = "0000 0000 0001 0000 0000 0000", "0000 8000 0001 0001 0000 0000"
	for message, want := range map[string]string{
		query + "00 0002 0001":                                                    "name=. type=2",
		query + "03 612e62 02 0aff 02 c3a9 00 0001 0001":                          `name=a\x2eb.\x0a\xff.é type=1`,
		query + "c00c 0001 0001":                                                  "1 malformed",
		query + "01 61 00 0001":                                                   "1 malformed",
		"0000 8001 0000 0000 0000 0000":                                           "code=1",
		response + "01 61 00 0001 0001 c00c 0001 0001 00000000 0004 c00002":       "name=a type=1 code=0; 1 malformed",
		response + "01 61 00 0001 0001 c00c 0001 0003 00000000 0004 c0000207":     "name=a type=1 code=0",
		query + strings.Repeat("3f"+strings.Repeat("61", 63), 4) + "00 0001 0001": "1 malformed",
	} {
		Equal(t, message, read(t, datagrams(0, 53, Hex(message))), want)
	}
	zeros := Hex(query + strings.Repeat("3f"+strings.Repeat("00", 63), 3) + "00 0001 0001")
	Equal(t, "a name of escapes", read(t, datagrams(0, 53, zeros)),
		"name="+strings.Repeat(strings.Repeat(`\x00`, 63)+".", 2)+`\x00 type=1; 1 over limit`)
	many := Answer("a", 1, slices.Repeat([]string{"192.0.2.7"}, 60)...)
	Equal(t, "many addresses", read(t, datagrams(0, -53, many)),
		"name=a type=1 code=0 answer="+strings.Repeat("192.0.2.7,", 50)+"192.0.2.7; 1 over limit")
	Equal(t, "another port", read(t, datagrams(0, 54, Question("a", 1))), "")
}
