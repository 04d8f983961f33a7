package view_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/source"
)

// viewsOf returns a line from describe for each flow in some JSON Lines.
func viewsOf(t *testing.T, lines string, describe func(*view.Flow) string) string {
	var seen []string
	s := source.Source{OnDamage: func(_ string, err error) { t.Error(err) }}
	s.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		if !r.Template.IsOptions() {
			seen = append(seen, describe(viewOf()))
		}
		return nil
	}
	Must(t, s.ReadContent("", strings.NewReader(lines)))
	return strings.Join(seen, "\n")
}

func TestEveryWayToGiveTimesReadsAlike(t *testing.T) {
	startAndLength := func(f *view.Flow) string {
		return fmt.Sprint(f.Start.Format(time.DateTime), " ", f.End.Sub(f.Start))
	}
	for _, lines := range []string{
		`{"flowStartSeconds":"2023-11-14T22:13:10","flowEndSeconds":"2023-11-14T22:13:15"}`,
		`{"flowStartNanoseconds":"2023-11-14T22:13:10","flowDurationMilliseconds":5000}`,
		`{"flowEndMilliseconds":"2023-11-14T22:13:15","flowDurationMicroseconds":5000000}`,
		`{"@exportTime":1700000000,"flowStartDeltaMicroseconds":10000000,"flowEndDeltaMicroseconds":5000000}`,
		`{"@scopes":1,"meteringProcessId":1,"systemInitTimeMilliseconds":"2023-11-14T22:13:00"}` + "\n" +
			`{"flowStartSysUpTime":10000,"flowEndSysUpTime":15000}`,
	} {
		Equal(t, lines, viewsOf(t, lines, startAndLength), "2023-11-14 22:13:10 5s")
	}
}

func TestAddressesAndCountersHaveFallbacks(t *testing.T) {
	const ipv6 = `{"sourceIPv4Address":"0.0.0.0","sourceIPv6Address":"2001:db8::1",` +
		`"initiatorPackets":1,"initiatorOctets":10,"responderOctets":30}`
	const ipv4 = `{"sourceIPv4Address":"192.0.2.1","sourceIPv6Address":"::",` +
		`"packetTotalCount":9,"packetDeltaCount":2,"postOctetDeltaCount":20}`
	got := viewsOf(t, ipv6+"\n"+ipv4, func(f *view.Flow) string {
		return fmt.Sprint(f.SrcAddr(), " ", f.Packets, f.Octets, f.ReverseOctets)
	})
	Equal(t, "flows", got, "2001:db8::1 1 10 30\n192.0.2.1 2 20 0")
}

func TestEachFlowHasItsOwnSamplingRate(t *testing.T) {
	options := func(fields string) string { return `{"@scopes":1,` + fields + `}` }
	unscoped := func(fields string) string { return options(`"exportingProcessId":1,` + fields) }
	const plainFlow = `{"ipVersion":4}`
	for _, c := range []struct {
		name  string
		lines []string
		want  string // the rate of each flow
	}{
		{"the domain's rate, until it is set to 0", []string{
			`{"samplingInterval":0}`,
			unscoped(`"samplingInterval":100`), plainFlow,
			unscoped(`"samplingInterval":0`), plainFlow,
		}, "0 100 0"},
		{"samplers with ids of any length and element", []string{
			unscoped(`"samplerId":1,"samplerRandomInterval":10`),
			unscoped(`"48":"0102","samplerRandomInterval":20`),
			`{"48":"00000001"}`, `{"selectorId":258}`, `{"samplerId":3}`, plainFlow,
			`{"samplerId":1,"samplingInterval":7}`,
		}, "10 20 0 0 7"},
		{"the only selector of a domain", []string{
			options(`"selectorId":1,"samplingPacketInterval":2,"samplingPacketSpace":1998`),
			`{"selectorId":1}`, plainFlow, `{"@domain":2,"selectorId":1}`,
		}, "1000 1000 0"},
		{"a size and a population", []string{
			options(`"selectorId":1,"samplingPacketInterval":1,"samplingSize":2,"samplingPopulation":5`),
			`{"selectorId":1}`,
		}, "2.5"},
		{"an interval of 1 without a space", []string{
			options(`"selectorId":1,"samplingPacketInterval":1`),
			`{"selectorId":1}`,
		}, "0"},
		{"a sampler with an interface as its scope", []string{
			options(`"ingressInterface":1,"samplerId":1,"samplingInterval":100`),
			`{"samplerId":1,"ingressInterface":1}`, `{"samplerId":1,"ingressInterface":3}`,
		}, "100 0"},
		{"sequences with rates of their own", []string{
			options(`"selectionSequenceId":1,"samplingInterval":9`),
			options(`"selectionSequenceId":2,"samplingInterval":8`),
			`{"selectionSequenceId":1}`,
		}, "9"},
		{"a sequence of two selectors", []string{
			options(`"selectionSequenceId":1,"selectorId":1,"selectorId#2":2`),
			options(`"selectorId":1,"samplingInterval":2`),
			options(`"selectorId":2,"samplingInterval":3`),
			`{"selectionSequenceId":1}`,
		}, "6"},
		{"an interface's rate, and a probability for the others", []string{
			options(`"ingressInterface":3,"samplingInterval":50`),
			unscoped(`"samplingProbability":0.25`),
			`{"ingressInterface":3}`, `{"ingressInterface":4}`,
		}, "50 4"},
	} {
		got := viewsOf(t, strings.Join(c.lines, "\n"), func(f *view.Flow) string { return fmt.Sprint(f.Sampling) })
		Equal(t, c.name, strings.ReplaceAll(got, "\n", " "), c.want)
	}
}

// reducedOctets returns the octets of each flow in some JSON Lines, after its running totals are reduced.
func reducedOctets(t *testing.T, lines string) string {
	var totals view.Totals
	got := viewsOf(t, lines, func(f *view.Flow) string {
		totals.Reduce(f)
		return fmt.Sprint(f.Octets)
	})
	return strings.ReplaceAll(got, "\n", " ")
}

func TestRunningTotalsCountOnce(t *testing.T) {
	const goesOn, ended = 2, 3 // values of flowEndReason
	report := func(port, start, octets, endReason int) string {
		const line = `{"sourceTransportPort":%d,"flowStartSysUpTime":%d,"octetTotalCount":%d,"flowEndReason":%d}`
		return fmt.Sprintf(line, port, start, octets, endReason)
	}
	const anonymous = `{"octetTotalCount":9}` // nothing shows that two of these are of one flow
	lines := []string{
		report(1, 5, 10, goesOn), report(2, 5, 7, goesOn), report(1, 5, 30, goesOn), report(1, 5, 20, goesOn),
		report(1, 6, 40, goesOn), report(1, 5, 35, ended), report(1, 5, 35, ended), anonymous, anonymous,
	}
	Equal(t, "octets", reducedOctets(t, strings.Join(lines, "\n")), "10 7 20 0 40 5 35 9 9")
}

func TestFlowsWithTotalsDifferInAnyKeyAndInNoMeasurement(t *testing.T) {
	const twoFlows, oneFlow = "7 7", "7 0"
	// The boot time wavers between the two records.
	const line = `{"%s":%d,"systemInitTimeMilliseconds":"2023-01-01T00:00:00.00%[2]d",` +
		`"flowStartSysUpTime":5,"postOctetDeltaCount":0,"octetTotalCount":7}` + "\n"
	for key, want := range map[string]string{
		"bgpSourceAsNumber": twoFlows, "ingressVRFID": twoFlows, "flowDirection": twoFlows, "flowId": twoFlows,
		"sourceIPv4PrefixLength": twoFlows, "destinationTransportPort": twoFlows,
		"maximumTTL": oneFlow, "tcpControlBits": oneFlow, "flowEndSysUpTime": oneFlow, "@domain": oneFlow,
	} {
		Equal(t, key, reducedOctets(t, fmt.Sprintf(line, key, 1)+fmt.Sprintf(line, key, 2)), want)
	}
}

func TestAFrameSectionIsOnePacket(t *testing.T) {
	ip := traffic.IP("2001:db8::1", "2001:db8::2")
	frame := traffic.Ether(traffic.VLAN(5), ip, traffic.UDP(1, 2), traffic.Payload(952))
	describe := func(f *view.Flow) string {
		return fmt.Sprint(f.HasAll(view.HasSrc), f.DstPort, f.VLANs[0], f.Packets, f.Octets)
	}
	const counters = `"packetDeltaCount":3,"octetDeltaCount":7`
	for line, want := range map[string]string{
		fmt.Sprintf(`{"dataLinkFrameSection":"%x"}`, frame[:70]):              "true 2 5 1 1000",
		fmt.Sprintf(`{"ipHeaderPacketSection":"%x"}`, frame[18:70]):           "true 2 0 1 1000",
		fmt.Sprintf(`{%s,"dataLinkFrameSection":"%x"}`, counters, frame):      "true 2 5 3 7",
		fmt.Sprintf(`{"sectionOffset":4,"dataLinkFrameSection":"%x"}`, frame): "false 0 0 1 0",
		`{"dataLinkFrameSection":"00"}`:                                       "false 0 0 1 0",
	} {
		Equal(t, line, viewsOf(t, line, describe), want)
	}
}

func TestOptionsKeepEachRowAndWhatFlowsNeedPastTheirRoom(t *testing.T) {
	var limits int
	options := view.Options{Room: 4 << 10, OnLimit: func(error) { limits++ }}
	remember := func(id ipfix.ElementID, row uint64, other ipfix.ElementID, value uint64) {
		b := ipfix.NewBuilder(256, 1).Unsigned(ipfix.ExportingProcessId, 1).Unsigned(id, row).Unsigned(other, value)
		values, _, err := b.Template.Split(nil, b.Data)
		Must(t, err)
		options.Remember(&ipfix.Record{Template: &b.Template, Values: values, Data: b.Data})
	}
	for i := range uint64(100) {
		remember(ipfix.IngressInterface, i, ipfix.IngressInterfaceType, 6)
	}
	for _, sampler := range []uint64{1, 2, 3, 1} {
		remember(ipfix.SamplerId, sampler, ipfix.SamplerRandomInterval, 10*sampler+uint64(len(options.InForce())%2))
	}
	var samplers []byte
	for _, r := range options.InForce() {
		samplers = append(samplers, r.Value(ipfix.SamplerId)...)
	}
	EqualSlices(t, "samplers", samplers, []byte{2, 3, 1})
	Equal(t, "reports of the limit", limits, 1)
}

func TestOnlyARecordThatLeavesOutAPrefixIsAggregated(t *testing.T) {
	const lengths = `"sourceIPv4PrefixLength":0,"destinationIPv4PrefixLength":32,` +
		`"destinationIPv4Address":"255.255.255.255",`
	const prefixes = `"sourceIPv4Prefix":"0.0.0.0","destinationIPv4Prefix":"255.255.255.255",`
	for fields, want := range map[string]string{
		lengths + prefixes + `"sourceIPv4Address":"0.0.0.0"`:   "true",
		lengths + `"sourceIPv4Address":"0.0.0.0"`:              "false", // a router's record of DHCP
		lengths + prefixes + `"sourceIPv4Address":"192.0.2.1"`: "false", // of a host behind its default route
	} {
		got := viewsOf(t, "{"+fields+"}", func(f *view.Flow) string { return fmt.Sprint(f.IsAggregated()) })
		Equal(t, fields, got, want)
	}
}

func TestOfTwoPairsOfAddressesTheLaterCounts(t *testing.T) {
	const outer = `{"sourceIPv6Address":"2001:db8::1","destinationIPv6Address":"2001:db8::2","protocolIdentifier":4,`
	key := func(f *view.Flow) string { return fmt.Sprint(f.Version, f.Src, f.Dst, f.Protocol) }
	for _, inner := range []string{
		`"sourceIPv4Address":"192.0.2.1","destinationIPv4Address":"192.0.2.2","protocolIdentifier`,
		`"sourceIPv4Address":"0.0.0.0","destinationIPv4Address":"255.255.255.255","protocolIdentifier`,
	} {
		Equal(t, inner, viewsOf(t, outer+inner+`#2":17}`, key), viewsOf(t, "{"+inner+`":17}`, key))
	}
}
