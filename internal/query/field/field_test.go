package field_test

import (
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/source"
)

func TestShortFieldsAsJSONAndCSV(t *testing.T) {
	const lines = `{"flowStartNanoseconds":"2026-01-31T12:00:00.000001","flowDurationMilliseconds":1500,` +
		`"sourceIPv6Address":"2001:db8:1:2::9","destinationIPv6Address":"::1",` +
		`"protocolIdentifier":6,"tcpControlBits":18,"destinationTransportPort":443,` +
		`"mplsTopLabelStackSection":"000100","mplsLabelStackSection2":"000111",` +
		`"httpRequestHost":"=Example.COM:80"}` + "\n" +
		`{"sourceIPv4Address":"192.0.2.130","protocolIdentifier":1,"icmpTypeCodeIPv4":2048,` +
		`"initiatorOctets":7,"samplingInterval":10,"interfaceName":"a,\"b"}`
	names := strings.Fields(`start duration src src/25 src/8/47 dport icmp flags label labels
		octets sampling name interfaceName`)
	json, err := field.NewList(names, field.Style{AsJSON: true})
	Must(t, err)
	csv, err := field.NewList(names, field.Style{})
	Must(t, err)
	var got []byte
	s := source.Source{OnRecord: func(r *ipfix.Record, viewOf view.Lazy) error {
		json.Load(r, viewOf)
		csv.Load(r, viewOf)
		got = csv.AppendRow(append(json.AppendObject(got), '\n'))
		return nil
	}}
	Must(t, s.ReadContent("", strings.NewReader(lines)))
	want := []string{
		`{"start":"2026-01-31T12:00:00.000001Z","duration":1.5,` +
			`"src":"2001:db8:1:2::9","src/25":"2001:db8:1:2::/64","src/8/47":"2001:db8::/47",` +
			`"dport":443,"flags":"SA","label":16,"labels":[16,17],"name":"=example.com"}`,
		`2026-01-31T12:00:00.000001Z,1.5,2001:db8:1:2::9,2001:db8:1:2::/64,2001:db8::/47,` +
			`443,,SA,16,16 17,,,"'=example.com",`,
		`{"src":"192.0.2.130","src/25":"192.0.2.128/25","src/8/47":"192.0.0.0/8",` +
			`"dport":0,"icmp":8,"labels":[],"octets":7,"sampling":10,"interfaceName":"a,\"b"}`,
		`,,192.0.2.130,192.0.2.128/25,192.0.0.0/8,0,8,,,,7,10,,"a,""b"`,
	}
	Equal(t, "text", string(got), strings.Join(want, "\n")+"\n")
}
