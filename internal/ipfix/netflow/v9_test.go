package netflow

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

const (
	// template is a template FlowSet without its id, which differs between v9 and IPFIX.
	template = "0014 0100 0003 00080004 000c0004 00010004"
	data     = "0100 0010 c0000202 c0000203 0000eb8f"
)

// figure13 is the v9 packet in figure 13 of RFC 5655.
var figure13 = Hex("0009 0002 00393a05 45d48cfb 00000002 00000021  0000" + template + data)

func TestFigure13BecomesFigure14(t *testing.T) {
	var translator Translator
	var last string
	// The figure shows the third packet, which starts with the twelfth record, so two packets lead up to it.
	for _, packet := range [][]byte{
		append(figure13[:40:40], ipfix.AppendSet(nil, 256, make([]byte, 5*12))...),
		append(figure13[:20:20], ipfix.AppendSet(nil, 256, make([]byte, 6*12))...),
		figure13,
	} {
		Must(t, translator.Translate(packet, func(m []byte) { last = hex.EncodeToString(m) }))
	}
	Equal(t, "figure 14", last, hex.EncodeToString(Hex("000a 0034 45d48cfb 0000000b 00000021  0002"+template+data)))
}

func TestTheBootTimeKeepsClearOfTheExportersTemplates(t *testing.T) {
	var translator Translator
	var messages []string
	packet := Hex("0009 0001 000003e8 00000010 00000000 00000001  0000 000c ffff 0001 0016 0004")
	for range 2 {
		Must(t, translator.Translate(packet, func(m []byte) {
			messages = append(messages, hex.EncodeToString(m[ipfix.HeaderLength:]))
		}))
	}
	Equal(t, "messages", len(messages), 3)
	want := Hex("0003 0012 fffe 0002 0001 00950004 00a00008  fffe 0010 00000001 0000000000003a98")
	Equal(t, "boot time", messages[0], hex.EncodeToString(want))
}

func FuzzTranslate(f *testing.F) {
	f.Add(figure13)
	f.Add(Hex("0009 0001 000003e8 00000010 00000000 00000001" +
		"0001 0018 0101 0004 0008 00010004 00220004 9c400002 0000")) // an options template
	f.Add(append(Hex("0005 0001 000003e8 00000010 00000000 00000000 0000 4064"), make([]byte, v5RecordLength)...))
	f.Fuzz(func(t *testing.T, packet []byte) {
		defer LimitFuzzCPU(t)()
		var translator Translator
		var ports Ports
		for port := range uint16(2) {
			if translator.Translate(packet, func(m []byte) { Must(t, ipfix.CheckSets(m)) }) == nil {
				first := ports.First(netip.AddrPortFrom(netip.IPv6Loopback(), 1+port), packet)
				Equal(t, "the stream's address", first.Addr(), netip.IPv6Loopback())
			}
		}
	})
}

func TestPortsShareAStreamUnlessTheyAreOfTwoPrograms(t *testing.T) {
	var ports Ports
	for i, step := range []struct {
		port         uint16
		uptime, sets string
		first        uint16 // the port with which the packet's stream began
	}{
		{1, "00000000", "0000" + template, 1},
		{2, "00000100", data, 1},
		{3, "00000200", "0000" + template, 1},
		{4, "00000000", "0000 000c 0100 0001 00070002", 4}, // the same template id with other fields
		{2, "00000000", data, 1},
		{5, "00000000", data, 4},
		{6, "01000000", data, 6}, // another boot time
		{7, "01000000", "0000" + template, 6},
		{8, "01000000", "0000" + template, 8}, // a sequence of its own
	} {
		packet := Hex("0009 0001" + step.uptime + fmt.Sprintf("45d48cfb %08x 00000021", i%8) + step.sets)
		first := ports.First(netip.AddrPortFrom(netip.IPv6Loopback(), step.port), packet)
		Equal(t, fmt.Sprint("step ", i), first.Port(), step.first)
	}
}

func TestV5TimesHoldAcrossTheWrapOfTheUptime(t *testing.T) {
	packet := append(Hex("0005 0001 000003e8 6553f100 1dcd6500 00000000 0102 8064"), make([]byte, v5RecordLength)...)
	copy(packet[v5HeaderLength+24:], Hex("fffffc18 000003e8"))
	var got []uint64
	s := ipfix.Session{OnRecord: func(r *ipfix.Record) {
		got = append(got, ipfix.Unsigned(r.Values[0]), ipfix.Unsigned(r.Values[1]))
	}}
	Must(t, new(Translator).Translate(packet, s.Decode))
	Equal(t, "domain, rate, start and end", fmt.Sprint(got), "[258 100 1699999998500 1700000000500]")
	Fails(t, Check(packet[:60]), "of 1 records has 60 bytes")
}

func TestSourceIDsShareAKeyIfTheyHaveOneAddressAndBootTime(t *testing.T) {
	var ports Ports
	keyOf := func(from string, uptime, sourceID int) string {
		packet := Hex(fmt.Sprintf("0009 0001 %08x 45d48cfb 00000000 %08x 0000", uptime, sourceID) + template)
		return ports.First(netip.MustParseAddrPort(from), packet).String()
	}
	Equal(t, "the first", keyOf("192.0.2.1:1", 0, 1), "192.0.2.1:1")
	Equal(t, "another source id", keyOf("192.0.2.1:2", 0, 2), "192.0.2.1:1")
	Equal(t, "another address", keyOf("192.0.2.2:3", 0, 3), "192.0.2.2:3")
	Equal(t, "another boot time", keyOf("192.0.2.1:4", 1e6, 4), "192.0.2.1:4")
	Equal(t, "another program with a source id in use", keyOf("192.0.2.1:5", 0, 2), "192.0.2.1:5")
}
