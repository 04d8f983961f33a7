package packet

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// shortFrames returns a frame of each kind that the short path must take.
func shortFrames() (frames [][]byte) {
	erspan3 := Stack(GRE(0x1000, 1), Raw(0x22eb, 0, 0x20, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0))
	outers := append(inOrder(SwitchTags()),
		Stack(VLAN(1), SwitchTags()["802.1ah"], VLAN(2), MPLS(3)),
		Stack(), VLAN(7), Stack(Tag(0x88a8, 1), VLAN(2), VLAN(3), VLAN(4)), MPLS(7), Stack(VLAN(7), MPLS(1, 2, 3)),
		Stack(v4, ERSPAN(9), MACs(3, 4)),
		Stack(VLAN(5), v6, erspan3, MACs(3, 4), MPLS(7, 8)),
		Stack(v4, GRE(0), Raw(0x88be, 0), MACs(3, 4)),
		Stack(v4, GTP(7, 0)), Stack(VLAN(7), v6, GTP(7, 1)), Stack(v4, VXLAN(1), MACs(3, 4)),
		Stack(MPLS(7), v4, ERSPAN(9), MACs(3, 4), VLAN(6), v6, VXLAN(1), MACs(5, 6)),
	)
	inners := []Layer{
		Stack(v4, TCP(1, 2, 0xff, 7)), Stack(v4, UDP(1, 2)),
		Stack(v6, TCP(1, 2, 0xff, 7), Payload(9)), Stack(v6, UDP(1, 2), Payload(40)),
	}
	for _, outer := range outers {
		for _, inner := range inners {
			frames = append(frames, Ether(outer, inner))
		}
	}
	return frames
}

// comparePaths reports whether the short path takes a frame. It fails the test if the short path or a bare run
// decodes the frame differently from the layers, or if a bare run takes a frame that the short path refuses.
func comparePaths(t *testing.T, d *Decoder, f *Frame) bool {
	var short, layered, bare flow.Descriptors
	takesAsBare := func() bool { return d.Interner.LastWasBare() && d.bareRun([]Frame{*f}, &bare, 0) == 1 }
	if !d.decodeShort(f, &short, 0) {
		if takesAsBare() {
			t.Errorf("frame %x: a bare run takes it, but the short path does not", f.Data)
		}
		return false
	}
	shortFingerprint := d.fingerprint(&short.Packets[0])
	if !d.decodeLayers(f, &layered, 0) {
		t.Fatalf("frame %x: the short path takes it, but the layers do not meter it", f.Data)
	}
	compare := func(path string, got *flow.Descriptors) {
		if got.Packets[0] != layered.Packets[0] || unpack(d, got) != unpack(d, &layered) {
			t.Fatalf("frame %x, in %s:\n got %+v %+v\nwant %+v %+v",
				f.Data, path, got.Packets[0], unpack(d, got), layered.Packets[0], unpack(d, &layered))
		}
	}
	compare("the short path", &short)
	if want := d.fingerprint(&layered.Packets[0]); shortFingerprint != want {
		t.Fatalf("frame %x: got the fingerprint %x, want %x", f.Data, shortFingerprint, want)
	}
	if takesAsBare() {
		compare("a bare run", &bare)
	}
	return true
}

// fingerprinting returns a Decoder whose short path keeps what fingerprints need.
func fingerprinting(cfg Config) *Decoder {
	d := NewDecoder(cfg)
	d.needsFingerprints, d.needsPayload = true, true
	return d
}

func TestTheShortPathAgreesWithTheLayers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	seeds := shortFrames()
	taken := 0
	decoders := []*Decoder{fingerprinting(defaults), fingerprinting(Config{FragmentWait: time.Second})}
	for _, seed := range seeds {
		f := ethernetFrame(seed)
		want := decode(decoders[0], f)[0]
		if !comparePaths(t, decoders[0], &f) {
			t.Errorf("the short path refuses %s in frame %x", describe(&want), seed)
		}
	}
	for i := range 100_000 {
		seed := seeds[i%len(seeds)]
		damaged := patched(seed, random.IntN(len(seed)), byte(random.Uint32()>>random.IntN(32)))
		f := Frame{LinkType: Ethernet, Data: damaged, Length: uint32(len(seed))}
		f.Data = f.Data[:min(len(seed), random.IntN(3*len(seed)))]
		f.Interface = random.Uint32N(3)
		f.Tagged, f.VLAN = random.IntN(4) == 0, 0xf123
		f.Outbound = random.IntN(4) == 0
		if comparePaths(t, decoders[random.IntN(8)/7], &f) {
			taken++
		}
	}
	AtLeast(t, "damaged frames that the short path took", taken, 30_001)
}

func FuzzShortPath(f *testing.F) {
	for _, frame := range shortFrames() {
		f.Add(frame, uint8(0))
	}
	d := fingerprinting(defaults)
	f.Fuzz(func(t *testing.T, data []byte, snapped uint8) {
		comparePaths(t, d, &Frame{LinkType: Ethernet, Data: data, Length: uint32(len(data) + int(snapped))})
	})
}

func TestWirelessHeadersAreAsLongAsGopacketSays(t *testing.T) {
	payload := append([]byte("\xaa\xaa\x03\x00\x00\x00\x08\x00"), Build(v4, UDP(1, 2))...)
	d := NewDecoder(defaults)
	for _, subtype := range []byte{0x08, 0x88} {
		for _, flags := range []byte{0, 1, 2, 3, 0x80, 0x83} {
			header := []byte("??0123456789abcdefghijklmnopqrstuvwxyzABCDEFGH")
			header[0], header[1] = subtype, flags
			var h layers.Dot11
			Must(t, h.DecodeFromBytes(slices.Clone(header), gopacket.NilDecodeFeedback))
			addresses := [][]byte{ // the destination and source, by the flags To DS and From DS
				slices.Concat(h.Address1, h.Address2), slices.Concat(h.Address3, h.Address2),
				slices.Concat(h.Address1, h.Address3), slices.Concat(h.Address3, h.Address4),
			}
			// Radiotap with two bitmaps, a timestamp and flags.
			tap := Hex("0000 1900 03000080 00000000 00000000 4040404040404040 00")
			packets := decode(d, Frame{LinkType: 127, Data: slices.Concat(tap, h.Contents, payload)})
			Equal(t, "packet", describe(&packets[0]), "udp 1>2 28")
			EqualSlices(t, "addresses", packets[0].MACs[:], addresses[flags&3])
			tap[len(tap)-1] = 0x40
			packets = decode(d, Frame{LinkType: 127, Data: slices.Concat(tap, h.Contents, payload)})
			Equal(t, "packets with a bad checksum", len(packets), 0)
		}
	}
}
