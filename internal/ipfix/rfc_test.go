package ipfix

// This file holds the encoders to the examples that the RFCs print.

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func equalBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\n got %x\nwant %x", what, got, want)
	}
}

// The example is that of appendices A.1 to A.4. The Writer leaves out the two optional octets that pad the
// options template set, so that set and the message are two octets shorter than they are printed.
func TestWriterGivesTheMessageOfRFC7011(t *testing.T) {
	flows := &Template{ID: 256, Fields: []Field{
		{SourceIPv4Address, 4}, {DestinationIPv4Address, 4}, {IPNextHopIPv4Address, 4},
		{PacketDeltaCount, 4}, {OctetDeltaCount, 4},
	}}
	lineCards := &Template{ID: 258, Scopes: 1, Fields: []Field{
		{LineCardId, 4}, {ExportedMessageTotalCount, 2}, {ExportedFlowRecordTotalCount, 2},
	}}
	w, messages := newCollectingWriter(MaxMessage)
	w.Now = 0x470ab6e5
	w.SetSequence(7)
	w.Write(flows, Hex("c000020c c00002fe c0000201 00001391 00518c81"))
	w.Write(flows, Hex("c000021b c0000217 c0000202 000002ec 0005ef46"))
	w.Write(flows, Hex("c0000238 c0000241 c0000203 00000005 00001986"))
	w.Write(lineCards, Hex("00000001 0159 27d9"))
	w.Write(lineCards, Hex("00000002 02b2 4fb2"))
	w.Flush()
	equalBytes(t, "message", slices.Concat(*messages...), Hex(`
		000a 0096 470ab6e5 00000007 00000001
		0002 001c 0100 0005 0008 0004 000c 0004 000f 0004 0002 0004 0001 0004
		0100 0040 c000020c c00002fe c0000201 00001391 00518c81
		          c000021b c0000217 c0000202 000002ec 0005ef46
		          c0000238 c0000241 c0000203 00000005 00001986
		0003 0016 0102 0003 0001 008d 0004 0029 0002 002a 0002
		0102 0014 00000001 0159 27d9 00000002 02b2 4fb2`))
}

// The RFC leaves the enterprise number open, and pads the options template sets.
func TestWriterGivesTheEnterpriseTemplatesOfRFC7011(t *testing.T) {
	for _, c := range []struct {
		appendix string
		template Template
		want     string
	}{
		{"A.2.2", Template{257, 0, []Field{{8, 4}, {12, 4}, {EnterpriseID(ExamplePEN, 15), 4}, {2, 4}, {1, 4}}},
			"0002 0020 0101 0005 0008 0004 000c 0004 800f 0004 00007ed9 0002 0004 0001 0004"},
		{"A.4.2", Template{259, 1, []Field{{141, 4}, {41, 2}, {EnterpriseID(ExamplePEN, 42), 4}}},
			"0003 001a 0103 0003 0001 008d 0004 0029 0002 802a 0004 00007ed9"},
		{"A.4.3", Template{260, 1, []Field{{EnterpriseID(ExamplePEN, 123), 4}, {41, 2}, {42, 2}}},
			"0003 001a 0104 0003 0001 807b 0004 00007ed9 0029 0002 002a 0002"},
	} {
		w, messages := newCollectingWriter(MaxMessage)
		w.Announce(&c.template)
		w.Flush()
		equalBytes(t, c.appendix, (*messages)[0][HeaderLength:], Hex(c.want))
		d := newDecoder()
		d.decodeSets(0, c.want)
		Equal(t, c.appendix+", read back", fmt.Sprint(d.Template(0, c.template.ID)), fmt.Sprint(&c.template))
	}
}

// The lengths 5 and 1000 are those of appendix A.5. The others are where section 7 changes the form.
func TestVariableLengthsAreThoseOfRFC7011(t *testing.T) {
	for length, prefix := range map[int]string{0: "00", 5: "05", 254: "fe", 255: "ff00ff", 1000: "ff03e8"} {
		value := bytes.Repeat([]byte{'x'}, length)
		encoded := append(Hex(prefix), value...)
		equalBytes(t, "encoded", AppendVariable(nil, value), encoded)
		decoded, _, _ := cutValue(encoded, VariableLength)
		equalBytes(t, "decoded", decoded, value)
	}
}

// leaf returns a node of an IANA element, with a value that is given in hex.
func leaf(id ElementID, digits string) Node {
	return Node{Element: *byNumber[id], Value: Hex(digits)}
}

// listOf returns a basicList of an IANA element, with members that are given in hex.
func listOf(semantic Semantic, id ElementID, members ...string) Node {
	list := Node{Element: *byNumber[BasicList], Semantic: semantic, Member: *byNumber[id]}
	for _, digits := range members {
		list.Members = append(list.Members, leaf(id, digits))
	}
	return list
}

// assembledSets returns the sets that a record becomes when it is assembled and written.
func assembledSets(t *testing.T, nodes ...Node) []byte {
	t.Helper()
	var stream []byte
	mux := Mux{MaxSize: MaxMessage, Emit: func(m []byte) { stream = append(stream, m...) }}
	s := Session{OnRecord: mux.Write}
	Must(t, s.Assemble(Header{}, 0, nodes))
	mux.Flush()
	return stream[HeaderLength:]
}

func TestBasicListsAreThoseOfRFC6313(t *testing.T) {
	const template = "0002 0018 0100 0004 000a 0004 0008 0004 000c 0004 0123 ffff" // figure 11
	for _, c := range []struct {
		figure string
		list   Node
		want   string
	}{
		{"figure 12", listOf(AllOf, EgressInterface, "00000001", "00000004", "00000008"),
			"0100 0024 00000009 c00002c9 e9fc0001 ff0011 03 000e 0004 00000001 00000004 00000008"},
		{"figure 13", listOf(AllOf, InterfaceName, "4645302f30", "464531302f3130", "4645322f32"),
			"0100 002c 00000009 c00002c9 e9fc0001 ff0019 03 0052 ffff 054645302f30 07464531302f3130 054645322f32"},
		{"figure 14", listOf(ExactlyOneOf, EgressInterface, "00000001", "00000004", "00000008"),
			"0100 0024 00000009 c00002c9 e9fc0001 ff0011 01 000e 0004 00000001 00000004 00000008"},
	} {
		got := assembledSets(t, leaf(IngressInterface, "00000009"), leaf(SourceIPv4Address, "c00002c9"),
			leaf(DestinationIPv4Address, "e9fc0001"), c.list)
		equalBytes(t, c.figure, got, Hex(template+c.want))
		d := newDecoder()
		d.decodeSets(0, template+c.want)
		Equal(t, c.figure+", read back", fmt.Sprint(d.records[0].Tree()[3].Members), fmt.Sprint(c.list.Members))
	}
}

// The example is that of figures 18 to 21. Its templates 259 to 261 are numbered from 256 here, and share a set.
func TestASubTemplateMultiListIsThatOfRFC6313(t *testing.T) {
	const src, dst = "20010db8000000000000000000000001", "20010db8000000000000000000000002"
	filtering := []Node{leaf(SelectorId, "00000064"), leaf(SelectorAlgorithm, "05")}
	sampling := []Node{
		leaf(SelectorId, "0000000f"), leaf(SelectorAlgorithm, "01"),
		leaf(SamplingPacketInterval, "01"), leaf(SamplingPacketSpace, "63"),
	}
	list := Node{Element: *byNumber[SubTemplateMultiList], Semantic: AllOf, Groups: [][][]Node{{filtering}, {sampling}}}
	got := assembledSets(t, leaf(SourceIPv6Address, src), leaf(DestinationIPv6Address, dst),
		leaf(SourceTransportPort, "0401"), leaf(DestinationTransportPort, "0050"), leaf(ProtocolIdentifier, "06"),
		leaf(OctetTotalCount, "0001a5e0"), leaf(PacketTotalCount, "00000078"), list)
	equalBytes(t, "sets", got, Hex(`0002 0048
		0100 0002 012e 0004 0130 0001
		0101 0004 012e 0004 0130 0001 0131 0001 0132 0001
		0102 0008 001b 0010 001c 0010 0007 0002 000b 0002 0004 0001 0055 0004 0056 0004 0125 ffff
		0102 0049`+src+dst+`0401 0050 06 0001a5e0 00000078
		ff0015 03 0100 0009 00000064 05 0101 000b 0000000f 01 01 63`))
}

// The message is the first of appendix A.5.
func TestTheChecksumIsThatOfRFC5655(t *testing.T) {
	want := Hex(`
		000a00a0 470ab6e5 00000000 00000001 00020028 01000008 00960004 00080004
		000c0004 00070002 000b0002 00040001 00550004 00560004 00030050 01010003
		0001010b 00010109 00040105 00040103 00020001 01070001 01060010 01020009
		0001010b 00010082 000400d3 000400d9 000200d8 000200d7 000100d0 00010108
		00040104 00040000 01030018 0073f112 d6c758be 44e66006 4e7874ae 7d000000`)
	message := bytes.Clone(want)
	var s Session
	FillChecksum(message, s.ChecksumField(message))
	equalBytes(t, "message with its checksum filled in", message, want)
	Equal(t, "present and right", fmt.Sprint(s.Checksum(message)), "true true")
	message[7]++
	damaged := bytes.Clone(message)
	Equal(t, "present and right after damage", fmt.Sprint(s.Checksum(message)), "true false")
	equalBytes(t, "damaged message after the check", message, damaged)
}
