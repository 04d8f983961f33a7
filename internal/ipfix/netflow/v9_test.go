package netflow

import (
	"encoding/hex"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

const (
	template = "0014 0100 0003 00080004 000c0004 00010004"
	data     = "0100 0010 c0000202 c0000203 0000eb8f"
)

// figure13 is of RFC 5655.
var figure13 = Hex("0009 0002 00393a05 45d48cfb 00000002 00000021  0000" + template + data)

func TestFigure13BecomesFigure14(t *testing.T) {
	var translator Translator
	var last string
	// It is the third packet, and starts with the twelfth record.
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
		Must(t, translator.Translate(packet, func(m []byte) { messages = append(messages, hex.EncodeToString(m[16:])) }))
	}
	Equal(t, "messages", len(messages), 3)
	Equal(t, "boot time", messages[0], hex.EncodeToString(Hex("0003 0012 fffe 0002 0001 00950004 00a00008  fffe 0010 00000001 0000000000003a98")))
}

func FuzzTranslate(f *testing.F) {
	f.Add(figure13)
	f.Add(Hex("0009 0001 000003e8 00000010 00000000 00000001  0001 0018 0101 0004 0008 00010004 00220004 9c400002 0000"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		_ = new(Translator).Translate(packet, func(m []byte) { Must(t, ipfix.CheckSets(m)) })
	})
}
