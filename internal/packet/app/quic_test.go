package app_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet/app"
)

// overQUIC changes the metadata of a hello over TCP to that of the same hello over QUIC.
func overQUIC(want string) string { return strings.Replace(want, "ja4=t", "ja4=q", 1) }

func TestCryptoFramesInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	// A PING, padding, an ACK, and an ACK with ECN.
	otherFrames := [][]byte{{1}, {0, 0, 0}, Hex("02 05 00 01 00 01 01"), Hex("03 05 00 00 00 01 02 4003")}
	for _, size := range []int{200, 1900, app.MaxMessage} {
		message, want := padded(size)
		g := newRig(t, settings{})
		for n := range 40 {
			var frames, packets [][]byte
			for from, to := 0, 0; from < len(message); from = to {
				to = min(from+1+random.IntN(300), len(message))
				overlapping := Crypto(message, max(from-random.IntN(3), 0), to)
				frames = append(frames, overlapping, otherFrames[random.IntN(4)])
			}
			random.Shuffle(len(frames), func(i, j int) { frames[i], frames[j] = frames[j], frames[i] })
			for some := range slices.Chunk(frames, 6) {
				p := Initial{Version2: n%2 == 1, KeyedBy: strings.Repeat("c", n%21), Size: 1200}
				p.Number = uint32(len(packets))
				packets = append(packets, p.Seal(some...))
			}
			random.Shuffle(len(packets), func(i, j int) { packets[i], packets[j] = packets[j], packets[i] })
			g.feed(datagrams(n, 443, packets...))
		}
		Equal(t, "hellos", g.tally(), "40× "+overQUIC(want))
	}
}

func TestUnusualSequencesOfInitials(t *testing.T) {
	message, want := padded(1900)
	first := Initial{KeyedBy: "original"}.Initials(message)
	retried := Initial{KeyedBy: "from the server", Token: "token", Number: 2}.Initials(message)
	readdressed := Initial{KeyedBy: "original", Destination: "the server's"}.Initials(message)
	early := Hex("d1 00000001 00 00 20" + strings.Repeat("ee", 32)) // a 0-RTT packet
	muchEarly := slices.Repeat([][]byte{early}, 10)
	forged := slices.Clone(first[0])
	forged[len(forged)-1] ^= 1
	for name, packets := range map[string][][]byte{
		"the id changes":          {first[0], readdressed[1]},
		"after a Retry":           {first[0], retried[1], retried[0]},
		"both in one datagram":    {slices.Concat(first[1], first[0], early)},
		"between early data":      slices.Concat([][]byte{early, first[0]}, muchEarly, first[1:]),
		"after another version":   {Hex("c0 1a2a3a4a 00 00 00"), first[0], first[1]},
		"after a forgery":         {forged, first[1], first[0]},
		"the number passes 65535": Initial{KeyedBy: "original", Number: 0xffff}.Initials(message),
		"a later hello":           slices.Concat(first, Initial{KeyedBy: "later"}.Initials(HelloTo("later.example"))),
	} {
		fromServer := datagrams(0, -4443, forged[:100], forged)
		Equal(t, name, read(t, datagrams(0, 4443, packets...), fromServer), overQUIC(want))
	}
	tooLong, _ := padded(app.MaxMessage + 1)
	for want, packets := range map[string][][]byte{
		"":             {forged},
		"1 incomplete": first[1:],
		"1 malformed":  {Initial{}.Seal([]byte{6, 0, 0x7f, 0xff})},
		"1 over limit": Initial{}.Initials(tooLong),
	} {
		Equal(t, fmt.Sprint(len(packets), " packets"), read(t, datagrams(0, 443, packets...)), want)
	}
	g := newRig(t, settings{})
	g.snap = 512
	Equal(t, "cut short", g.feed(datagrams(0, 443, first...), datagrams(0, -443, forged)).end(), "1 incomplete")
	g = newRig(t, settings{})
	g.frame[0].SegmentSize = 1200
	Equal(t, "merged by offload", g.feed(datagrams(0, 443, slices.Concat(first...))).end(), overQUIC(want))
}
