package text

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

func TestValuesAreParsedClippedAndWritten(t *testing.T) {
	// Each input maps to the text that is written for it, or to "" if it is refused.
	for typ, cases := range map[ipfix.Type]map[string]string{
		ipfix.TypeUnsigned8: {
			"010": "10", "0x1F": "31", "0b101": "5", "256": "255", "-1": "0", "7.0": "7", "1.5": "", "1_0": "", "": "",
		},
		ipfix.TypeUnsigned64: {
			"18446744073709551615": "18446744073709551615", "99999999999999999999": "18446744073709551615",
		},
		ipfix.TypeUnsigned256: {"255": "0xff"},
		ipfix.TypeSigned8:     {"-0": "0", "+5": "5", "-129": "-128", "200": "127"},
		ipfix.TypeSigned64:    {"-9223372036854775808": "-9223372036854775808"},
		ipfix.TypeFloat32:     {"1e39": "3.4028235e+38", "-inf": "-inf", "NaN": "NaN", "0.1": "0.1", "0x1p2": ""},
		ipfix.TypeFloat64:     {"-1e999": "-1.7976931348623157e+308", "+inf": "+inf", "1,5": ""},
		ipfix.TypeBoolean:     {"true": "true", "FALSE": "false", "1": ""},
		ipfix.TypeOctetArray:  {"0A ff": "0aff", "abc": ""},
		ipfix.TypeMACAddress:  {"00-08-74-4C-7F-1D": "00:08:74:4c:7f:1d"},
		ipfix.TypeIPv4Address: {"192.0.2.1": "192.0.2.1", "::1": "", "192.0.2.01": ""},
		ipfix.TypeIPv6Address: {"2001:DB8:0:0::1": "2001:db8::1", "::ffff:1.2.3.4": "::ffff:1.2.3.4", "1.2.3.4": ""},
		ipfix.TypeDateTimeSeconds: {
			"2016-12-31T23:59:60":    "2017-01-01T00:00:00",
			"2026-01-01 01:30+01:30": "2026-01-01T00:00:00",
			"1969-01-01":             "",
			"01/02/2026":             "",
		},
		ipfix.TypeDateTimeMilliseconds: {
			"2026-01-01T00:00:00.5Z": "2026-01-01T00:00:00.500", "2026-02-30T00:00:00": "",
		},
		ipfix.TypeDateTimeMicroseconds: {"2040-01-01T00:00:00.999999": "2040-01-01T00:00:00.999999"},
		ipfix.TypeDateTimeNanoseconds:  {"2026-01-01T00:00:00.000000001-0100": "2026-01-01T01:00:00.000000001"},
	} {
		for text, want := range cases {
			got := ""
			if v, err := ParseValue(ipfix.Element{Type: typ}, text); err == nil {
				got = string(AppendValue(nil, typ, v))
			}
			Equal(t, fmt.Sprintf("%v %q", typ, text), got, want)
		}
	}
}

func TestOddValuesStayVisibleAndHarmless(t *testing.T) {
	odd := template(256, 0, 8, 2, 276, 1, 82, variable, 291, variable, 291, variable, 484, variable, 292, variable)
	m := message(0, 0, ipfix.AppendSet(nil, 2, odd.Append(nil)), ipfix.AppendSet(nil, 256,
		Hex(`0102 07 07 1b22ffe280ae00  06 00 00080001 09  09 09 8001 0004 00000009  05 02 01e3 0004  04 03 0999 00`)))
	want := `{"8":"0102","276":"07","interfaceName":"\u001b\"�\u202e",` +
		`"8List":{"semantic":"noneOf","values":["09"]},"9/1List":{"semantic":9,"values":[]},` +
		`"bgpSourceCommunityList":{"semantic":"oneOrMoreOf","element":"bgpCommunity","values":[]},"292":"03099900"}`
	Equal(t, "read", decode(t, JSON{}, m), want)
	Equal(t, "through JSON", reread(t, want), want)
}

func TestNestingHasALimit(t *testing.T) {
	list := basicList(ipfix.AllOf, 14, 4, "1")
	for range 100 {
		list = basicList(ipfix.AllOf, 291, variable, list)
	}
	holder := template(256, 0, 291, variable)
	m := message(0, 0, ipfix.AppendSet(nil, 2, holder.Append(nil)), ipfix.AppendSet(nil, 256, records(holder, list)))
	text := decode(t, JSON{}, m)
	Equal(t, "lists opened", strings.Count(text, "semantic"), ipfix.MaxNesting)
	Equal(t, "through JSON", reread(t, text), text)
}

func TestEachBadLineIsNamedAndTheRestIsRead(t *testing.T) {
	const input = "\ufeff" + `{"vlanId":1}` + "\r\n" +
		"\r\n" +
		`{"vlanid":2}` + "\r" +
		`{"vlanId":"x"}` + "\n" +
		`{"vlanId":` + "\n" +
		"\xff\n" +
		"{}\n" +
		`{"vlanId":3,"greKey":null}`
	Equal(t, "outcome", reread(t, input), `{"vlanId":1}
line 3: "vlanid" is not a known element (did you mean "vlanId"?)
line 4: vlanId: "x" is not a valid unsigned16 value
line 5: it is not JSON: unexpected end of JSON input
line 6: it is not UTF-8 (save the file as UTF-8)
line 7: it has too few fields
{"vlanId":3}`)
}

func FuzzJSON(f *testing.F) {
	f.Add(`{"@scopes":1,"interfaceName":"a\n","9/1":"00","egressInterfaceList":{"semantic":"allOf","values":[1]},` +
		`"flowStartMicroseconds":"2020-01-01T00:00:00Z","samplingProbability":1e3,` +
		`"subTemplateMultiList":{"values":[[{"subTemplateList":{"values":[{"vlanId":"0x1"}]}}],[]]}}`)
	f.Fuzz(func(t *testing.T, text string) {
		for line := range strings.Lines(reread(t, text)) {
			line = strings.TrimSpace(line)
			if strings.HasPrefix(line, "{") && !json.Valid([]byte(line)) {
				t.Errorf("%s is not JSON", line)
			}
		}
	})
}

func FuzzElements(f *testing.F) {
	f.Add("sipRequestURI(35566/403)<string>[65535]{key} # comment")
	f.Fuzz(func(t *testing.T, text string) {
		var m ipfix.Model
		if ReadElements(strings.NewReader(text), &m) == nil {
			Must(t, ReadElements(strings.NewReader(text), &m)) // saying the same again is no conflict
		}
	})
}

func TestRegisteredRangesAndProtocolNames(t *testing.T) {
	for text, want := range map[string]uint64{
		"sourceIPv4PrefixLength=200":         32,
		"flowLabelIPv6=0xffffff":             0xfffff,
		"reverseIpPrecedence=9":              7,
		"natOriginatingAddressRealm=0":       1,
		"protocolIdentifier=IPv6-ICMP":       58,
		"nextHeaderIPv6=hopopt":              0,
		"protocolIdentifier=3PC":             34,
		"protocolIdentifier=BIT-EMU":         147,
		"protocolIdentifier=ipip":            4,
		"protocolIdentifier=IPIP":            94,
		"protocolIdentifier=Mobility Header": 135,
	} {
		name, value, _ := strings.Cut(text, "=")
		e, _ := new(ipfix.Model).Named(name)
		v, err := ParseValue(e, value)
		Must(t, err)
		Equal(t, text, ipfix.Unsigned(v), want)
	}
}
