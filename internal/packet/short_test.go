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

// shortFrames are one of each kind that the short path is for.
func shortFrames() (frames [][]byte) {
	erspan3 := Stack(GRE(0x1000, 1), Raw(0x22eb, 0, 0x20, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0))
	for _, outer := range append(inOrder(SwitchTags()), Stack(VLAN(1), SwitchTags()["802.1ah"], VLAN(2), MPLS(3)),
		Stack(), VLAN(7), Stack(Tag(0x88a8, 1), VLAN(2), VLAN(3), VLAN(4)), MPLS(7), Stack(VLAN(7), MPLS(1, 2, 3)),
		Stack(v4, ERSPAN(9), MACs(3, 4)), Stack(VLAN(5), v6, erspan3, MACs(3, 4), MPLS(7, 8)), Stack(v4, GRE(0), Raw(0x88be, 0), MACs(3, 4)),
		Stack(v4, GTP(7, 0)), Stack(VLAN(7), v6, GTP(7, 1)), Stack(v4, VXLAN(1), MACs(3, 4)), Stack(MPLS(7), v4, ERSPAN(9), MACs(3, 4), VLAN(6), v6, VXLAN(1), MACs(5, 6)),
	) {
		for _, inner := range []Layer{Stack(v4, TCP(1, 2, 0xff, 7)), Stack(v4, UDP(1, 2)), Stack(v6, TCP(1, 2, 0xff, 7), Payload(9)), Stack(v6, UDP(1, 2), Payload(40))} {
			frames = append(frames, Ether(outer, inner))
		}
	}
	return frames
}

// agree reports whether the short path takes a frame, and holds it to the layers.
func agree(t *testing.T, d *Decoder, f *Frame) bool {
	var quick, slow flow.Descriptors
	if !d.short(f, &quick, 0) {
		Equal(t, "a plain run takes it", d.Interner.WasBare() && d.plainRun([]Frame{*f}, &quick, 0) == 1, false)
		return false
	}
	fingerprint := d.fingerprint(&quick.Packets[0])
	if !d.layers(f, &slow, 0) || quick.Packets[0] != slow.Packets[0] || unpack(d, &quick) != unpack(d, &slow) || fingerprint != d.fingerprint(&slow.Packets[0]) {
		t.Fatalf("frame %x:\n got %+v\nwant %+v", f.Data, unpack(d, &quick), unpack(d, &slow))
	}
	var plain flow.Descriptors
	if d.Interner.WasBare() && d.plainRun([]Frame{*f}, &plain, 0) == 1 && (plain.Packets[0] != slow.Packets[0] || unpack(d, &plain) != unpack(d, &slow)) {
		t.Fatalf("frame %x, in a plain run:\n got %+v\nwant %+v", f.Data, plain.Packets[0], slow.Packets[0])
	}
	return true
}

func fingerprinting(cfg Config) *Decoder {
	d := NewDecoder(cfg)
	d.fingerprints, d.needsPayload = true, true
	return d
}

func TestTheShortPathAgreesWithTheLayers(t *testing.T) {
	random, seeds, taken := rand.New(rand.NewPCG(1, 1)), shortFrames(), 0
	decoders := []*Decoder{fingerprinting(usual), fingerprinting(Config{FragmentWait: time.Second})}
	for _, seed := range seeds {
		Equal(t, describe(&decode(decoders[0], Frame{LinkType: Ethernet, Data: seed})[0])+" is short", agree(t, decoders[0], &Frame{LinkType: Ethernet, Data: seed}), true)
	}
	for i := range 100_000 {
		seed := seeds[i%len(seeds)]
		f := Frame{LinkType: Ethernet, Data: patched(seed, random.IntN(len(seed)), byte(random.Uint32()>>random.IntN(32))), Length: uint32(len(seed))}
		f.Data = f.Data[:min(len(seed), random.IntN(3*len(seed)))]
		f.Interface, f.Tagged, f.VLAN, f.Outbound = random.Uint32N(3), random.IntN(4) == 0, 0xf123, random.IntN(4) == 0
		if agree(t, decoders[random.IntN(8)/7], &f) {
			taken++
		}
	}
	Equal(t, "it was taken often", taken > 30_000, true)
}

func FuzzShortPath(f *testing.F) {
	for _, frame := range shortFrames() {
		f.Add(frame, uint8(0))
	}
	d := fingerprinting(usual)
	f.Fuzz(func(t *testing.T, data []byte, snapped uint8) {
		agree(t, d, &Frame{LinkType: Ethernet, Data: data, Length: uint32(len(data) + int(snapped))})
	})
}

func TestWirelessHeadersAreAsLongAsGopacketSays(t *testing.T) {
	payload := append([]byte("\xaa\xaa\x03\x00\x00\x00\x08\x00"), Build(v4, UDP(1, 2))...)
	d := NewDecoder(usual)
	for _, subtype := range []byte{0x08, 0x88} {
		for _, flags := range []byte{0, 1, 2, 3, 0x80, 0x83} {
			header := []byte("??0123456789abcdefghijklmnopqrstuvwxyzABCDEFGH")
			header[0], header[1] = subtype, flags
			var h layers.Dot11
			Must(t, h.DecodeFromBytes(slices.Clone(header), gopacket.NilDecodeFeedback))
			addresses := [][]byte{slices.Concat(h.Address1, h.Address2), slices.Concat(h.Address3, h.Address2), slices.Concat(h.Address1, h.Address3), slices.Concat(h.Address3, h.Address4)}
			// Radiotap with two bitmaps, a timestamp and flags.
			tap := Hex("0000 1900 03000080 00000000 00000000 4040404040404040 00")
			packets := decode(d, Frame{LinkType: 127, Data: slices.Concat(tap, h.Contents, payload)})
			Equal(t, "packet and addresses", describe(&packets[0])+string(packets[0].MACs[:]), "udp 1>2 28"+string(addresses[flags&3]))
			tap[len(tap)-1] = 0x40
			Equal(t, "packets with a bad checksum", len(decode(d, Frame{LinkType: 127, Data: slices.Concat(tap, h.Contents, payload)})), 0)
		}
	}
}
