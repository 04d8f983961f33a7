package text

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

// message returns an IPFIX message of observation domain 1 with the given sets.
func message(exportTime, sequence uint32, sets ...[]byte) []byte {
	m := slices.Concat(append([][]byte{make([]byte, ipfix.HeaderLength)}, sets...)...)
	ipfix.Header{Length: len(m), ExportTime: exportTime, Sequence: sequence, Domain: 1}.Put(m)
	return m
}

// decode returns the records of one session's messages as JSON Lines.
func decode(t *testing.T, j JSON, messages ...[]byte) string {
	var out []byte
	s := ipfix.Session{
		OnProblem: func(err error) { t.Error(err) },
		OnRecord:  func(r *ipfix.Record) { out = append(j.AppendRecord(out, r), '\n') },
	}
	for _, m := range messages {
		s.Decode(m)
	}
	return strings.TrimSpace(string(out))
}

// reread reads JSON Lines, and returns a line for each: the record written as JSON again, or the error.
func reread(t testing.TB, text string) string {
	var out []byte
	s := ipfix.Session{
		OnProblem: func(err error) { t.Error(err) },
		OnRecord:  func(r *ipfix.Record) { out = append(new(JSON).AppendRecord(out, r), '\n') },
	}
	assemble := func(o *Object) error { return s.Assemble(o.Header, o.Scopes, o.Nodes) }
	onDamage := func(err error) error {
		out = fmt.Appendln(out, err)
		return nil
	}
	Must(t, ReadJSON(strings.NewReader(text), &s.Model, assemble, onDamage))
	return strings.TrimSpace(string(out))
}

// template makes a template from pairs of an element's number and a length.
func template(id uint16, scopes int, pairs ...uint16) *ipfix.Template {
	t := &ipfix.Template{ID: id, Scopes: scopes}
	for pair := range slices.Chunk(pairs, 2) {
		t.Fields = append(t.Fields, ipfix.Field{ID: ipfix.ElementID(pair[0]), Length: pair[1]})
	}
	return t
}

// records encodes one or more records of a template. Each value is given as text or, for a list, as its bytes.
func records(t *ipfix.Template, values ...string) (b []byte) {
	for i, text := range values {
		b = appendField(b, t.Fields[i%len(t.Fields)], text)
	}
	return b
}

func appendField(b []byte, f ipfix.Field, text string) []byte {
	e, _ := new(ipfix.Model).Element(f.ID)
	v, err := ParseValue(e, text)
	switch {
	case e.Type.IsList():
		v = []byte(text)
	case err != nil:
		panic(err)
	case f.Length != ipfix.VariableLength:
		v = v[len(v)-int(f.Length):]
	}
	return ipfix.AppendValue(b, f, v, e.Type.IsList())
}

// basicList returns the bytes of a basicList.
func basicList(s ipfix.Semantic, id ipfix.ElementID, length uint16, members ...string) string {
	f := ipfix.Field{ID: id, Length: length}
	b := ipfix.AppendListHeader(nil, s, f)
	for _, m := range members {
		b = appendField(b, f, m)
	}
	return string(b)
}

// subTemplateList returns the bytes of a subTemplateList.
func subTemplateList(s ipfix.Semantic, t *ipfix.Template, values ...string) string {
	return string(ipfix.AppendGroup([]byte{byte(s)}, ipfix.TypeSubTemplateList, t.ID, records(t, values...)))
}

// group returns the bytes of one template's records in a subTemplateMultiList.
func group(t *ipfix.Template, values ...string) string {
	return string(ipfix.AppendGroup(nil, ipfix.TypeSubTemplateMultiList, t.ID, records(t, values...)))
}

const (
	variable = ipfix.VariableLength
	allOf    = "\x03" // the semantic with which a subTemplateMultiList starts
)

// listExample is a record of RFC 6313, in three forms.
type listExample struct {
	templates []*ipfix.Template // the last is the record's
	values    []string          // as records takes them
	sets      string            // the template sets and the data set, in hex, as the figures have them
	json      string
}

// check writes the example and compares it with the figures, reads the figures, and sends the JSON round.
func (e listExample) check(t *testing.T) {
	t.Helper()
	var written []byte
	for _, template := range e.templates {
		written = ipfix.AppendSet(written, template.SetID(), template.Append(nil))
	}
	top := e.templates[len(e.templates)-1]
	written = ipfix.AppendSet(written, top.ID, records(top, e.values...))
	Equal(t, "written", hex.EncodeToString(written), hex.EncodeToString(Hex(e.sets)))
	Equal(t, "read", decode(t, JSON{}, message(0, 0, Hex(e.sets))), e.json)
	Equal(t, "through JSON", reread(t, e.json), e.json)
}

func TestBasicListsOfRFC6313(t *testing.T) {
	// multicast returns the figures' flow, which differs only in its list.
	multicast := func(list, setHeader, listHex, listJSON string) listExample {
		return listExample{
			templates: []*ipfix.Template{template(256, 0, 10, 4, 8, 4, 12, 4, 291, variable)},
			values:    []string{"9", "192.0.2.201", "233.252.0.1", list},
			sets: "0002 0018 0100 0004 000a0004 00080004 000c0004 0123ffff" +
				setHeader + "00000009 c00002c9 e9fc0001" + listHex,
			json: `{"ingressInterface":9,"sourceIPv4Address":"192.0.2.201","destinationIPv4Address":"233.252.0.1",` +
				listJSON + "}",
		}
	}
	t.Run("figures 11 and 12", multicast(basicList(ipfix.AllOf, 14, 4, "1", "4", "8"),
		"0100 0024", "ff0011 03 000e0004 00000001 00000004 00000008",
		`"egressInterfaceList":{"semantic":"allOf","values":[1,4,8]}`).check)
	t.Run("figure 13", multicast(basicList(ipfix.AllOf, 82, variable, "FE0/0", "FE10/10", "FE2/2"),
		"0100 002c", "ff0019 03 0052ffff 05 4645302f30 07 464531302f3130 05 4645322f32",
		`"interfaceNameList":{"semantic":"allOf","values":["FE0/0","FE10/10","FE2/2"]}`).check)
	t.Run("figure 14", multicast(basicList(ipfix.ExactlyOneOf, 14, 4, "1", "4", "8"),
		"0100 0024", "ff0011 01 000e0004 00000001 00000004 00000008",
		`"egressInterfaceList":{"semantic":"exactlyOneOf","values":[1,4,8]}`).check)
}

func TestFigures15To17OfRFC6313(t *testing.T) {
	const at = "1970-01-01T00:00:00.000000" // the figure gives no times
	delay := template(257, 0, 324, 8, 326, 4)
	flow := template(258, 0, 8, 4, 12, 4, 7, 2, 11, 2, 4, 1, 292, variable)
	delays := subTemplateList(ipfix.AllOf, delay,
		at, "0x91230613", at, "0x91230650", at, "0x91230725", at, "0x91230844", at, "0x91230978")
	delaysJSON := strings.ReplaceAll(`[{@2434991635},{@2434991696},{@2434991909},{@2434992196},{@2434992504}]`,
		"@", `"observationTimeMicroseconds":"`+at+`","digestHashValue":`)
	listExample{
		templates: []*ipfix.Template{delay, flow},
		values:    []string{"192.0.2.1", "192.0.2.105", "1025", "80", "6", delays},
		sets: `0002 0010 0101 0002 01440008 01460004
			0002 0020 0102 0006 00080004 000c0004 00070002 000b0002 00040001 0124ffff
			0102 0053 c0000201 c0000269 0401 0050 06 ff003f 03 0101 83aa7e8000000000 91230613 83aa7e8000000000 91230650
			83aa7e8000000000 91230725 83aa7e8000000000 91230844 83aa7e8000000000 91230978`,
		json: `{"sourceIPv4Address":"192.0.2.1","destinationIPv4Address":"192.0.2.105",` +
			`"sourceTransportPort":1025,"destinationTransportPort":80,"protocolIdentifier":6,` +
			`"subTemplateList":{"semantic":"allOf","values":` + delaysJSON + `}}`,
	}.check(t)
}

func TestFigures18To21OfRFC6313(t *testing.T) {
	filtering := template(259, 0, 302, 4, 304, 1)
	sampling := template(260, 0, 302, 4, 304, 1, 305, 1, 306, 1)
	flow := template(261, 0, 27, 16, 28, 16, 7, 2, 11, 2, 4, 1, 85, 4, 86, 4, 293, variable)
	selectors := allOf + group(filtering, "100", "5") + group(sampling, "15", "1", "1", "99")
	listExample{
		templates: []*ipfix.Template{filtering, sampling, flow},
		values:    []string{"2001:db8::1", "2001:db8::2", "1025", "80", "6", "108000", "120", selectors},
		sets: `0002 0010 0103 0002 012e0004 01300001  0002 0018 0104 0004 012e0004 01300001 01310001 01320001
			0002 0028 0105 0008 001b0010 001c0010 00070002 000b0002 00040001 00550004 00560004 0125ffff
			0105 0049 20010db8000000000000000000000001 20010db8000000000000000000000002 0401 0050 06 0001a5e0 00000078
			ff0015 03 0103 0009 00000064 05 0104 000b 0000000f 01 01 63`,
		json: `{"sourceIPv6Address":"2001:db8::1","destinationIPv6Address":"2001:db8::2",` +
			`"sourceTransportPort":1025,"destinationTransportPort":80,"protocolIdentifier":6,` +
			`"octetTotalCount":108000,"packetTotalCount":120,` +
			`"subTemplateMultiList":{"semantic":"allOf","values":[[{"selectorId":100,"selectorAlgorithm":5}],` +
			`[{"selectorId":15,"selectorAlgorithm":1,"samplingPacketInterval":1,"samplingPacketSpace":99}]]}}`,
	}.check(t)
}

func TestFigures23To27OfRFC6313(t *testing.T) {
	report := template(262, 1, 301, 4, 293, variable, 302, 4, 302, 4)
	// Figures 24 to 26 give exporterIPv4Address the number 8, which is sourceIPv4Address.
	port := template(263, 0, 8, 4, 10, 4)
	lineCard := template(264, 0, 8, 4, 141, 4)
	both := template(265, 0, 8, 4, 141, 4, 10, 4)
	points := allOf + group(port, "192.0.2.11", "1") +
		group(lineCard, "192.0.2.12", "0xA", "192.0.2.13", "0xB") +
		group(both, "192.0.2.14", "0xC", "2")
	listExample{
		templates: []*ipfix.Template{port, lineCard, both, report},
		values:    []string{"7", points, "5", "10"},
		sets: `0002 0010 0107 0002 00080004 000a0004  0002 0010 0108 0002 00080004 008d0004
			0002 0014 0109 0003 00080004 008d0004 000a0004
			0003 001a 0106 0004 0001 012d0004 0125ffff 012e0004 012e0004
			0106 0044 00000007 ff0031 03 0107 000c c000020b 00000001 0108 0014 c000020c 0000000a c000020d 0000000b
			0109 0010 c000020e 0000000c 00000002 00000005 0000000a`,
		json: `{"@scopes":1,"selectionSequenceId":7,"subTemplateMultiList":{"semantic":"allOf","values":[` +
			`[{"sourceIPv4Address":"192.0.2.11","ingressInterface":1}],` +
			`[{"sourceIPv4Address":"192.0.2.12","lineCardId":10},{"sourceIPv4Address":"192.0.2.13","lineCardId":11}],` +
			`[{"sourceIPv4Address":"192.0.2.14","lineCardId":12,"ingressInterface":2}]]},` +
			`"selectorId":5,"selectorId#2":10}`,
	}.check(t)
}

func TestAppendixBOfRFC6313(t *testing.T) {
	target := template(268, 0, 12, 4, 95, 4)
	attacker := template(269, 0, 8, 4, 95, 4)
	participant := template(270, 0, 291, variable)
	// The appendix leaves signatureId and riskRating without numbers.
	alert := template(271, 0, 32001, 2, 4, 1, 32002, 1, 292, variable)
	participants := subTemplateList(ipfix.AllOf, participant,
		basicList(ipfix.AllOf, 292, variable,
			subTemplateList(ipfix.ExactlyOneOf, attacker, "192.0.2.3", "00000067", "192.0.2.4", "00000068"),
			subTemplateList(ipfix.Undefined, target, "192.0.2.103", "00000bb9")),
		basicList(ipfix.AllOf, 292, variable,
			subTemplateList(ipfix.Undefined, attacker, "192.0.2.5", "00000069"),
			subTemplateList(ipfix.AllOf, target, "192.0.2.104", "00000fa1", "192.0.2.105", "00001389")))
	abbreviations := strings.NewReplacer(
		"S", `"sourceIPv4Address":"192.0.2.`,
		"D", `"destinationIPv4Address":"192.0.2.`,
		"=", `","applicationId":"0000`,
		"P", `"subTemplateListList":{"semantic":"allOf","values"`)
	listExample{
		templates: []*ipfix.Template{target, attacker, participant, alert},
		values:    []string{"03eb", "17", "0a", participants},
		sets: `0002 0010 010c 0002 000c0004 005f0004  0002 0010 010d 0002 00080004 005f0004
			0002 000c 010e 0001 0123ffff  0002 0018 010f 0004 7d010002 00040001 7d020001 0124ffff
			010f 0066 03eb 11 0a ff005b 03 010e
			ff0029 03 0124ffff ff0013 01 010d c0000203 00000067 c0000204 00000068 ff000b ff 010c c0000267 00000bb9
			ff0029 03 0124ffff ff000b ff 010d c0000205 00000069 ff0013 03 010c c0000268 00000fa1 c0000269 00001389`,
		json: abbreviations.Replace(
			`{"32001":"03eb","protocolIdentifier":17,"32002":"0a","subTemplateList":{"semantic":"allOf","values":[` +
				`{P:[{"semantic":"exactlyOneOf","values":[{S3=0067"},{S4=0068"}]},` +
				`{"semantic":"undefined","values":[{D103=0bb9"}]}]}},` +
				`{P:[{"semantic":"undefined","values":[{S5=0069"}]},` +
				`{"semantic":"allOf","values":[{D104=0fa1"},{D105=1389"}]}]}}]}}`),
	}.check(t)
}

func TestFigure10OfRFC5655(t *testing.T) {
	first := Hex(`000a00a0 470ab6e5 00000000 00000001 00020028 01000008 00960004 00080004
		000c0004 00070002 000b0002 00040001 00550004 00560004 00030050 01010003
		0001010b 00010109 00040105 00040103 00020001 01070001 01060010 01020009
		0001010b 00010082 000400d3 000400d9 000200d8 000200d7 000100d0 00010108
		00040104 00040000 01030018 0073f112 d6c758be 44e66006 4e7874ae 7d000000`)
	second := Hex(`000a0050 470ab6e5 00000001 00000001 0101000e 00470ab6 b9470c07 1b000102
		001c00c0 00021e0c 00021f80 01128384 0a470ab6 e5470c07 48000103 0018003e
		2b3708ce b20e3011 32124a5f e3addb00`)
	flows := template(256, 0, 150, 4, 8, 4, 12, 4, 7, 2, 11, 2, 4, 1, 85, 4, 86, 4)
	window := template(257, 1, 267, 1, 265, 4, 261, 4)
	checksum := ipfix.ChecksumTemplate(259)
	details := template(258, 1, 267, 1, 130, 4, 211, 4, 217, 2, 216, 2, 215, 1, 208, 1, 264, 4, 260, 4)
	seal := func(sequence uint32, sets ...[]byte) string {
		// The second message ends two bytes before its last set does.
		last := ipfix.AppendSet(nil, checksum.ID, make([]byte, 20))[:24-2*sequence]
		m := message(0x470ab6e5, sequence, append(sets, last)...)
		ipfix.FillChecksum(m, m[len(m)-len(last)+5:][:16])
		return hex.EncodeToString(m)
	}
	// set pads its content with zeros, as the figure does.
	set := func(id uint16, content []byte, padding int) []byte {
		return ipfix.AppendSet(nil, id, append(content, make([]byte, padding)...))
	}
	optionsTemplates := slices.Concat(window.Append(nil), checksum.Append(nil), details.Append(nil))
	Equal(t, "first", seal(0, set(2, flows.Append(nil), 0), set(3, optionsTemplates, 2)), hex.EncodeToString(first))
	windowRecord := records(window, "0", "2007-10-08T23:01:13", "2007-10-09T22:56:27")
	detailsRecord := records(details,
		"0", "192.0.2.30", "12.0.2.31", "32769", "4739", "132", "10", "2007-10-08T23:01:57", "2007-10-09T22:57:12")
	Equal(t, "second", seal(1, set(window.ID, windowRecord, 1), set(details.ID, detailsRecord, 1)),
		hex.EncodeToString(second))

	read := func(file []byte) (text string) {
		var j JSON
		wanted := regexp.MustCompile(`"(messageMD5Checksum|minFlowStartSeconds|exporterIPv4Address)":"[^"]*"`)
		r := filereader.Reader{
			OnRecord: func(r *ipfix.Record) { text += "{" + string(wanted.Find(j.AppendRecord(nil, r))) + "}" },
			OnDamage: func(d *filereader.Damage) { text += d.Error() },
		}
		Must(t, r.Read(bytes.NewReader(file)))
		return text
	}
	const firstText = `{"messageMD5Checksum":"73f112d6c758be44e660064e7874ae7d"}`
	const secondText = `{"minFlowStartSeconds":"2007-10-08T23:01:13"}{"exporterIPv4Address":"192.0.2.30"}` +
		`{"messageMD5Checksum":"3e2b3708ceb20e301132124a5fe3addb"}`
	file := slices.Concat(first, second)
	Equal(t, "read", read(file), firstText+secondText)
	file[165] ^= 1
	Equal(t, "read after a flip", read(file),
		firstText+"at byte 160: the message's checksum is wrong or missing; skipped 80 bytes")
}

func TestAppendixAOfRFC7373(t *testing.T) {
	const figure = `{
		"flowStartMilliseconds": "2012-11-05T18:31:01.135",
		"flowEndMilliseconds": "2012-11-05T18:31:02.880",
		"octetDeltaCount": 195383,
		"packetDeltaCount": 88,
		"sourceIPv6Address": "2001:db8:c:1337::2",
		"destinationIPv6Address": "2001:db8:c:1337::3",
		"sourceTransportPort": 80,
		"destinationTransportPort": 32991,
		"protocolIdentifier": "tcp",
		"tcpControlBits": 19,
		"flowEndReason": 3
	}`
	flow := template(256, 0, 152, 8, 153, 8, 1, 4, 2, 4, 27, 16, 28, 16, 7, 2, 11, 2, 4, 1, 6, 2, 136, 1)
	record := Hex(`0000013ad1d7070f 0000013ad1d70de0 0002fb37 00000058
		20010db8000c13370000000000000002 20010db8000c13370000000000000003 0050 80df 06 0013 03`)
	m := message(0, 0, ipfix.AppendSet(nil, 2, flow.Append(nil)), ipfix.AppendSet(nil, 256, record))
	// The figure names one code point and not the other.
	compact := strings.Join(strings.Fields(figure), "")
	Equal(t, "with names", decode(t, JSON{Names: true}, m), strings.Replace(compact, `:3}`, `:"endOfFlow"}`, 1))
	Equal(t, "written", decode(t, JSON{}, m), strings.Replace(compact, `"tcp"`, "6", 1))
	Equal(t, "read", reread(t, figure), decode(t, JSON{}, m))
}
