package selector_test

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/selector"
	"flowprobe/internal/query/source"
)

const (
	tuple = `"sourceIPv4Address":"192.0.2.1","destinationIPv4Address":"198.51.100.2","protocolIdentifier":6,` +
		`"sourceTransportPort":40000,"destinationTransportPort":443,"packetDeltaCount":2,"octetDeltaCount":3000`
	richFlow = `{` + tuple + `,"flowStartMilliseconds":"2026-03-28T12:00:00.250","tcpControlBits":18,` +
		`"flowEndMilliseconds":"2026-03-28T12:00:01.750","sourceMacAddress":"02:00:5e:00:53:01","dot1qVlanId":10,` +
		`"dot1qCustomerVlanId":20,"flowDirection":1,"flowEndReason":3,"httpUserAgent":"a (b) \"c\"","minimumTTL":60,` +
		`"minimumTTL#2":61,"httpRequestHost":"Example.com","firewallEvent":3,` +
		`"postNATSourceIPv4Address":"203.0.113.7","ingressInterface":1,` +
		`"postNAPTSourceTransportPort":2000,"samplingProbability":0.25,"mibObjectValueInteger":-5,` +
		`"dataRecordsReliability":true,"mplsTopLabelStackSection":"000101","6871/177":"03","9/9":"0a1b",` +
		`"egressInterfaceList":{"semantic":"allOf","values":[4,5]}}`
	biflow = `{` + tuple + `,"tcpControlBits":2,"ingressInterface":1,"minimumTTL":64,"bgpSourceAsNumber":1,` +
		`"bgpDestinationAsNumber":2,"vlanId":7,"reversePacketDeltaCount":1,"reverseOctetDeltaCount":40,` +
		`"reverseTcpControlBits":20,"reverseIngressInterface":2,"reverseMinimumTTL":50}`
)

// read passes the flows of some JSON that match a filter to take, and returns the warnings.
func read(t *testing.T, s *source.Source, json, expression string, take func(*ipfix.Record, view.Lazy)) []string {
	t.Helper()
	var err error
	s.Filter, err = filter.Compiler{Fields: &selector.Vocabulary{Elements: &s.Elements}}.Compile(expression)
	Must(t, err)
	s.OnDamage = func(_ string, err error) { t.Error(err) }
	s.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		if !r.Template.IsOptions() {
			take(r, viewOf)
		}
		return nil
	}
	Must(t, s.ReadContent("test", strings.NewReader(json+"\n")))
	return s.Remarks.Warnings()
}

func passes(t *testing.T, json, expression string) (passed bool) {
	t.Helper()
	read(t, &source.Source{}, json, expression, func(*ipfix.Record, view.Lazy) { passed = true })
	return passed
}

// A field that is added to the table is in this test without further ado, if richFlow has it.
func TestEachShortFieldIsFoundByTheValueThatItPrints(t *testing.T) {
	tested := 0
	for _, name := range append(field.Names(), "src/24", "pair/16", "host/8", "nat.src/24") {
		list, err := field.NewList([]string{name}, field.Style{})
		Must(t, err)
		var value string
		read(t, &source.Source{}, richFlow, "", func(r *ipfix.Record, viewOf view.Lazy) {
			list.Load(r, viewOf)
			value = string(bytes.TrimSuffix(list.AppendCells(nil), []byte{0}))
		})
		if short, _ := field.Named(name); short.Kind == field.Numbers || short.Ends != nil {
			value, _, _ = strings.Cut(value, " ")
		}
		if value == "" {
			continue
		}
		tested++
		for relation, want := range map[string]bool{"=": true, "in": true, "!=": false} {
			expression := name + " " + relation + " " + strconv.Quote(value)
			Equal(t, expression, passes(t, richFlow, expression), want)
			Equal(t, expression+", without it", passes(t, `{"flowId":1}`, expression), false)
		}
	}
	AtLeast(t, "fields", tested, 30)
}

func TestValuesAreTypedAsTheyArePrinted(t *testing.T) {
	for expression, want := range map[string]bool{
		"flowDirection = egress": true, "flowDirection = 0": false, "flowEndReason in idleTimeout,endOfFlow": true,
		"octetDeltaCount >= 3K": true, "octetDeltaCount > 3K": false, "minimumTTL = 61": true,
		"minimumTTL#2 = 60": false, "samplingProbability < -1": false,
		"minimumTTL != 61": false, "maximumTTL != 1": false, "not maximumTTL = 1": true, "minimumTTL = 1 or 60": true,
		`httpUserAgent = 'a (b) "c"'`: true, `httpUserAgent in x,"a (b) \"c\""`: true, "httpUserAgent > b": false,
		"sourceIPv4Address = 192.0.2.0/24": true, "sourceIPv4Address > 192.0.2.1": false, "8 = 192.0.2.1": true,
		"sourceMacAddress = 02-00-5E-00-53-01": true, "samplingProbability < 0.3": true,
		"mibObjectValueInteger < -4": true, "mibObjectValueInteger > 0": false, "dataRecordsReliability = false": false,
		"flowStartMilliseconds > 2026-03-28T12:00": true, "end < 2026-03-28T13:00:01+01:00": false,
		"egressInterface = 5": true, "egressInterfaceList in 1-4": true, "egressInterface = 6": false,
		"dnsResponseCode = 3": true, "dnsResponseCode = 0": false, "9/9 = 0A1B": true, "9/9 = 0a": false,
		"vlan = 20": false, "vlans = 20": true, "flags = AS": true, "flags = S": false, "ip proto != udp": true,
		"service in udp/443,tcp/80-tcp/500": true, "service = gre": false, "event = alert or denied": true,
		`pair = "198.51.100.2 192.0.2.1"`: true, "src/24 = 192.0.0.0/16": true, "nat.sport > 1999": true,
	} {
		Equal(t, expression, passes(t, richFlow, expression), want)
	}
	nested := `{"subTemplateList":{"semantic":"allOf","values":[{"minimumTTL":1},{"minimumTTL":2}]}}`
	Equal(t, "in a list of records", passes(t, nested, "minimumTTL = 2 and not minimumTTL = 3"), true)
}

func TestAMistakeIsAnErrorWithAdvice(t *testing.T) {
	for expression, want := range map[string]string{
		"minimumTL = 1": `"minimumTTL"`, "dnsResponceCode = 1": `"dnsResponseCode"`, "sni = a": `"name"`,
		"event = denyed": `"denied"`, "event denied": "event = VALUE", "event > denied": "no order",
		"minimumTTL = 300": "up to 255", "flowDirection = egres": `"egress"`, "service = tcp": "tcp/443",
		"service = 443": "tcp/443", "sourceIPv4Address = ::1": "IPv4 address", "src/24 = 10.0.0.1": "no longer than",
		"start > 14:00": "with its date", "exporter = 10.0.0.0/8": "host name", "pair = 10.0.0.1": "both ends",
		"subTemplateList = 1": "name the one", "minimumTTL#x = 1": "a number must follow", "src/33 = 1": "up to 32",
	} {
		_, err := filter.Compiler{Fields: &selector.Vocabulary{}}.Compile(expression)
		Fails(t, err, want)
	}
}

func TestABiflowAsAWholeHasTheFactsOfBothDirections(t *testing.T) {
	for expression, want := range map[string]bool{
		"flags R": true, "not flags R": false, "flags S and not flags A": true, "flags R and not flags A": false,
		"flags SR": false, "ingress 2": true, "ingress != 1": false, "not ingress 3": true, "flags = RA": true,
		"ingress 1 and flags R": false, "dport = 443 and not flags R": false, "dst port 443 and flags R": true,
		"flags != RA": false, "src port 443": false, "minimumTTL = 50": false,
	} {
		Equal(t, expression, passes(t, biflow, expression), want)
	}
}

func TestEachDirectionOfABiflowHasItsOwnElements(t *testing.T) {
	for expression, want := range map[string]uint64{
		"minimumTTL = 50": 40, "minimumTTL = 64": 3000, "sourceIPv4Address = 198.51.100.2": 40, "vlanId = 7": 3040,
		"destinationTransportPort = 443": 3000, "bgpSourceAsNumber = 2": 40, "octetDeltaCount < 50": 40,
	} {
		var octets uint64
		read(t, &source.Source{EachWay: true}, biflow, expression, func(_ *ipfix.Record, viewOf view.Lazy) {
			octets = viewOf().Octets + viewOf().ReverseOctets
		})
		Equal(t, expression, octets, want)
	}
}

func TestNATWordsMatchTranslationsAndPortBlocks(t *testing.T) {
	const block = `{"sourceIPv4Address":"192.0.2.11","postNATSourceIPv4Address":"203.0.113.7",` +
		`"portRangeStart":1536,"portRangeEnd":2046,"portRangeStepSize":2}`
	for expression, want := range map[string][2]bool{
		"nat host 203.0.113.7": {true, true}, "nat dst host 203.0.113.7": {}, "nat host 192.0.2.1": {},
		"src nat net in ::1,203.0.113.0/24": {true, true}, "nat port 1600": {false, true}, "nat port 1601": {},
		"nat src port 2000": {true, true}, "nat dst port > 0": {}, "nat port in 1,1601,1603,3000": {},
		"nat port in 1,1601,1604,3000": {false, true}, "tcp nat port 1 or 2000": {true, false}, "nat port > 2046": {},
	} {
		Equal(t, expression, [2]bool{passes(t, richFlow, expression), passes(t, block, expression)}, want)
	}
}

func TestFlowsThatAFilterMayHaveMissedAreRemarked(t *testing.T) {
	const aggregate = `{"sourceIPv4Address":"0.0.0.0","destinationIPv4Address":"198.51.100.2",` +
		`"protocolIdentifier":17,"sourceTransportPort":0,"destinationTransportPort":53,` +
		`"sourceIPv4Prefix":"0.0.0.0","sourceIPv4PrefixLength":0,` +
		`"destinationIPv4Prefix":"198.51.100.2","destinationIPv4PrefixLength":32}`
	for _, c := range []struct{ json, expression, want string }{
		{richFlow, "host 203.0.113.7", "(host 203.0.113.7 or nat host 203.0.113.7)"},
		{richFlow, "src net 203.0.113", "or nat src net 203.0.113.0/24"},
		{richFlow, "port in 1,2000", "or nat port in 1,2000"},
		{richFlow, "host 203.0.113.7 and udp", ""},
		{richFlow, "host 203.0.113.8", ""},
		{richFlow, "host 203.0.113.7 and nat port 1", ""},
		{aggregate, "host 10.0.0.1", "aggregated a flood"},
		{aggregate, "src in 10.0.0.1,10.0.0.2", "aggregated a flood"},
		{aggregate, "port 1234", "aggregated a flood"},
		{aggregate, "sport = 1234", "aggregated a flood"},
		{aggregate, "dst host 10.0.0.1 or dst port 80 or host ::1", ""},
		{aggregate, "tcp and host 10.0.0.1", ""},
		{aggregate, "host 198.51.100.2", ""},
	} {
		got := strings.Join(read(t, &source.Source{}, c.json, c.expression, func(*ipfix.Record, view.Lazy) {}), "\n")
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s: got the warnings %q, want %q", c.expression, got, c.want)
		}
	}
}

func TestAnElementOfAnotherTypeThanExpectedIsRemarked(t *testing.T) {
	f, err := filter.Compiler{Fields: &selector.Vocabulary{}}.Compile("dnsResponseCode != 5")
	Must(t, err)
	s := &source.Source{Filter: f, OnRecord: func(*ipfix.Record, view.Lazy) error { return nil }}
	Must(t, s.Elements.Add(ipfix.Element{ID: 9<<16 | 1, Name: "dnsResponseCode", Type: ipfix.TypeString}))
	Must(t, s.ReadContent("test", strings.NewReader(`{"dnsResponseCode":"refused"}`)))
	Contains(t, fmt.Sprint(s.Remarks.Warnings()), "type of dnsResponseCode")
}

func TestAPacketGivesAFieldWhatItsRecordWill(t *testing.T) {
	icmp, tcp := view.Flow{}, view.Flow{}
	icmp.Version, icmp.Protocol, icmp.DstPort, icmp.Has = 4, flow.ICMP, 8<<8, view.HasProtocol|view.HasICMPType
	tcp.Version, tcp.Protocol, tcp.SrcPort, tcp.DstPort = 4, flow.TCP, 443, 50000
	tcp.Has = view.HasProtocol | view.HasSrcPort | view.HasDstPort | view.HasSrcMAC | view.HasDstMAC
	tcp.MACs, tcp.VLANs, tcp.VLANCount = flow.MACs{5: 1, 11: 2}, [3]uint16{10, 20}, 2
	tcp.PushLabel(flow.LabelEntry{0, 1, 1})
	r := &ipfix.Record{Session: &ipfix.Session{}, Template: &ipfix.Template{}}
	for expression, want := range map[string][2]bool{
		"dport = 0": {true, false}, "sport in 80,443": {false, true}, "icmp = 8": {true, false}, "icmp != 8": {},
		"service = icmp": {true, false}, "service = tcp/443": {false, true}, "proto > 1": {false, true},
		"vlan = 10": {false, true}, "vlan != 20": {false, true}, "label = 16": {false, true},
		"smac != 00:00:00:00:00:01": {false, true}, "dmac = 00:00:00:00:00:01": {false, true},
	} {
		f, err := filter.Compiler{ForPackets: true, Fields: &selector.Vocabulary{}}.Compile(expression)
		Must(t, err)
		s := selector.Selector{Criteria: selector.Criteria{Filter: f}}
		for i, v := range []*view.Flow{&icmp, &tcp} {
			Equal(t, fmt.Sprint(expression, " on packet ", i), f.Match(&v.Packet), want[i])
			Equal(t, fmt.Sprint(expression, " on record ", i), s.Passes(r, v), want[i])
			Equal(t, expression+": allocations", testing.AllocsPerRun(5, func() { f.Match(&v.Packet) }), 0)
		}
	}
	for _, word := range []string{"minimumTTL", "event", "nat"} {
		_, err := filter.Compiler{ForPackets: true, Fields: &selector.Vocabulary{}}.Compile(word + " = 1")
		Fails(t, err, `only a finished record can answer "`+word+`"`)
	}
}

func FuzzFieldFilter(f *testing.F) {
	f.Add(`service in tcp/443,gre or pair/24 = "10.0.0.0/24 10.0.1.0/24" or start > 2026-01-01 or 9/9 = 0a`)
	f.Add("mibObjectValueInteger > -1K or minimumTTL#2 in 1-5 or event = nat-99 or host/8/16 != ::/8 or sampling < 5m")
	f.Fuzz(func(t *testing.T, expression string) {
		if strings.Contains(expression, "@") { // no file is to be opened
			return
		}
		c := filter.Compiler{Fields: &selector.Vocabulary{}}
		compiled, err := c.Compile(expression)
		if _, negatedErr := c.Compile("not (" + expression + ")"); compiled != nil && err == nil && negatedErr == nil {
			Equal(t, expression, passes(t, richFlow, expression), !passes(t, richFlow, "not ("+expression+")"))
		}
	})
}
