package packet

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// fragmentsOf returns the frames of a packet with the identification id, in fragments of size bytes.
func fragmentsOf(h IPHeader, id uint16, size int, payload ...Layer) (frames [][]byte) {
	h.ID = id
	for _, fragment := range h.Fragments(size, payload...) {
		frames = append(frames, Ether(fragment))
	}
	return frames
}

var header4, header6 = Header("192.0.2.1", "192.0.2.2"), Header("2001:db8::1", "2001:db8::2")

// decodeAll decodes frames that are step apart, and returns how many packets there were of each description. It
// checks that every frame got a fate.
func decodeAll(t *testing.T, d *Decoder, step time.Duration, frames ...[]byte) string {
	counts := map[string]int{}
	count := func(packets []flow.Packet) {
		for i := range packets {
			counts[describe(&packets[i])]++
		}
	}
	for i, data := range frames {
		count(d.Overdue(int64(i)*int64(step), false))
		count(decode(d, Frame{LinkType: Ethernet, Data: data, Time: int64(i) * int64(step)}))
	}
	count(d.Overdue(0, true))
	Equal(t, "frames accounted for", accounted(d), uint64(len(frames)))
	return fmt.Sprint(counts)
}

func TestFragmentsJoinTheirFlowInAnyOrder(t *testing.T) {
	frames := slices.Concat(
		fragmentsOf(header4, 1, 400, UDP(1, 2), Payload(1192)),
		fragmentsOf(header4, 2, 400, UDP(3, 4), Payload(1192)),
		fragmentsOf(header6, 1, 400, Extension(60), UDP(5, 6), Payload(784)),
		fragmentsOf(header4, 3, 400, UDP(7, 8), Payload(1192))[1:],
		fragmentsOf(header4, 4, 400, GTP(9, 0), v6, UDP(10, 11), Payload(1000)),
		[][]byte{Ether(v4, UDP(12, 13))})
	for seed := range uint64(50) {
		d := NewDecoder(defaults)
		Equal(t, "packets", decodeAll(t, d, time.Millisecond, frames...),
			"map[udp 0>0 420:2 udp 10>11 1048 teid 9:1 udp 12>13 28:1 udp 1>2 420:3 udp 3>4 420:3 udp 5>6 448:2]")
		Equal(t, "continuations", d.Counts.Fates[Continuation], 2)
		random := rand.New(rand.NewPCG(seed, 0))
		random.Shuffle(len(frames), func(i, j int) { frames[i], frames[j] = frames[j], frames[i] })
	}
}

func TestFragmentsInsideAFragmentedTunnel(t *testing.T) {
	var frames [][]byte
	for i, inner := range header6.Fragments(800, UDP(1, 2), Payload(1592)) {
		frames = append(frames, fragmentsOf(header4, uint16(i), 600, GRE(0), inner)...)
	}
	slices.Reverse(frames)
	Equal(t, "packets", decodeAll(t, NewDecoder(defaults), 0, frames...), "map[udp 1>2 848:2]")
}

func TestAReusedIdentificationStartsANewPacket(t *testing.T) {
	second := fragmentsOf(header4, 1, 400, UDP(3, 4), Payload(792))
	frames := append(fragmentsOf(header4, 1, 400, UDP(1, 2), Payload(792)), second[1], second[0])
	cfg := defaults
	cfg.FragmentWait = 10 * time.Second
	Equal(t, "packets", decodeAll(t, NewDecoder(cfg), 2*time.Second, frames...), "map[udp 1>2 420:2 udp 3>4 420:2]")
}

func TestAFloodOfLaterFragmentsIsCountedInBoundedMemory(t *testing.T) {
	orphan := fragmentsOf(header4, 0, 400, UDP(1, 2), Payload(792))[1]
	var frames [][]byte
	for id := range 3 * MaxDatagrams {
		frames = append(frames, patched(orphan, 18, byte(id>>8), byte(id)))
	}
	want := fmt.Sprintf("map[udp 0>0 420:%d]", len(frames))
	Equal(t, "packets", decodeAll(t, NewDecoder(defaults), 0, frames...), want)
}

func TestDedupTellsCopiesFromRetransmissions(t *testing.T) {
	for _, h := range []IPHeader{header4, header6} {
		segment := func(mac byte, ttl uint8, id uint16, tags ...Layer) []byte {
			h.TTL, h.ID = ttl, id
			return Build(MACs(mac, 9), Stack(tags...), h.Layer, TCP(1, 2, flow.ACK, 1000), Payload(100))
		}
		original, routed := segment(1, 64, 7), segment(2, 63, 7, VLAN(5))
		for name, c := range map[string]struct {
			frames  [][]byte
			step    time.Duration
			metered uint64
		}{
			"routed copy":          {[][]byte{original, routed}, 0, 1},
			"switched copy":        {[][]byte{original, original}, 0, 1},
			"late retransmission":  {[][]byte{original, original}, 2 * time.Millisecond, 2},
			"quick retransmission": {[][]byte{original, routed, segment(1, 64, 8), segment(2, 63, 8, VLAN(5))}, 0, 2},
		} {
			d := NewDecoder(Config{Dedup: time.Millisecond})
			decodeAll(t, d, c.step, c.frames...)
			want := [Fates]uint64{Metered: c.metered, Duplicate: uint64(len(c.frames)) - c.metered}
			Equal(t, fmt.Sprint(name, " from ", h.Src), d.Counts.Fates, want)
		}
	}
}

func TestSamplingIsExactAndDoesNotFallInStep(t *testing.T) {
	s := sampler{n: 10}
	var taken [2]int // of two flows whose packets alternate
	for i := range 10000 {
		if s.take() {
			taken[i%2]++
		}
	}
	Equal(t, "packets taken", taken[0]+taken[1], 1000)
	AtLeast(t, "packets taken of the rarer flow", min(taken[0], taken[1]), 401)
}
