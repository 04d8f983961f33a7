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

// viewsOf describes the flows of some JSON Lines.
func viewsOf(t *testing.T, lines string, describe func(*view.Flow) string) string {
	var seen []string
	s := source.Source{OnDamage: func(_ string, err error) { t.Error(err) }, OnRecord: func(r *ipfix.Record, viewOf view.Lazy) error {
		if !r.Template.IsOptions() {
			seen = append(seen, describe(viewOf()))
		}
		return nil
	}}
	Must(t, s.ReadContent("", strings.NewReader(lines)))
	return strings.Join(seen, "\n")
}

func TestEveryWayToGiveTimesReadsAlike(t *testing.T) {
	for _, lines := range []string{
		`{"flowStartSeconds":"2023-11-14T22:13:10","flowEndSeconds":"2023-11-14T22:13:15"}`,
		`{"flowStartNanoseconds":"2023-11-14T22:13:10","flowDurationMilliseconds":5000}`,
		`{"flowEndMilliseconds":"2023-11-14T22:13:15","flowDurationMicroseconds":5000000}`,
		`{"@exportTime":1700000000,"flowStartDeltaMicroseconds":10000000,"flowEndDeltaMicroseconds":5000000}`,
		`{"@scopes":1,"meteringProcessId":1,"systemInitTimeMilliseconds":"2023-11-14T22:13:00"}` + "\n" + `{"flowStartSysUpTime":10000,"flowEndSysUpTime":15000}`,
	} {
		Equal(t, lines, viewsOf(t, lines, func(f *view.Flow) string { return fmt.Sprint(f.Start.Format(time.DateTime), " ", f.End.Sub(f.Start)) }), "2023-11-14 22:13:10 5s")
	}
}

func TestAddressesAndCountersHaveStandIns(t *testing.T) {
	Equal(t, "flows", viewsOf(t, `{"sourceIPv4Address":"0.0.0.0","sourceIPv6Address":"2001:db8::1","initiatorPackets":1,"initiatorOctets":10,"responderOctets":30}
		{"sourceIPv4Address":"192.0.2.1","sourceIPv6Address":"::","packetTotalCount":9,"packetDeltaCount":2,"postOctetDeltaCount":20}`,
		func(f *view.Flow) string { return fmt.Sprint(f.SrcAddr(), " ", f.Packets, f.Octets, f.ReverseOctets) }), "2001:db8::1 1 10 30\n192.0.2.1 2 20 0")
}

func TestEachFlowHasItsOwnSamplingRate(t *testing.T) {
	const scope = `{"@scopes":1,"exportingProcessId":1,`
	for want, lines := range map[string]string{
		"0 100 0": `{"samplingInterval":0} ` + scope + `"samplingInterval":100} {"ipVersion":4} ` + scope + `"samplingInterval":0} {"ipVersion":4}`,
		"10 20 0 0 7": scope + `"samplerId":1,"samplerRandomInterval":10} ` + scope + `"48":"0102","samplerRandomInterval":20} ` +
			`{"48":"00000001"} {"selectorId":258} {"samplerId":3} {"ipVersion":4} {"samplerId":1,"samplingInterval":7}`,
		"1000 1000 0": `{"@scopes":1,"selectorId":1,"samplingPacketInterval":2,"samplingPacketSpace":1998} {"selectorId":1} {"ipVersion":4} {"@domain":2,"selectorId":1}`,
		"2.5":         `{"@scopes":1,"selectorId":1,"samplingPacketInterval":1,"samplingSize":2,"samplingPopulation":5} {"selectorId":1}`,
		"0":           `{"@scopes":1,"selectorId":1,"samplingPacketInterval":1} {"selectorId":1}`,
		"100 0":       `{"@scopes":1,"ingressInterface":1,"samplerId":1,"samplingInterval":100} {"samplerId":1,"ingressInterface":1} {"samplerId":1,"ingressInterface":3}`,
		"9":           `{"@scopes":1,"selectionSequenceId":1,"samplingInterval":9} {"@scopes":1,"selectionSequenceId":2,"samplingInterval":8} {"selectionSequenceId":1}`,
		"6":           `{"@scopes":1,"selectionSequenceId":1,"selectorId":1,"selectorId#2":2} {"@scopes":1,"selectorId":1,"samplingInterval":2} {"@scopes":1,"selectorId":2,"samplingInterval":3} {"selectionSequenceId":1}`,
		"50 4":        `{"@scopes":1,"ingressInterface":3,"samplingInterval":50} ` + scope + `"samplingProbability":0.25} {"ingressInterface":3} {"ingressInterface":4}`,
	} {
		got := viewsOf(t, strings.ReplaceAll(lines, " ", "\n"), func(f *view.Flow) string { return fmt.Sprint(f.Sampling) })
		Equal(t, lines, strings.ReplaceAll(got, "\n", " "), want)
	}
}

func TestRunningTotalsCountOnce(t *testing.T) {
	var totals view.Totals
	report := func(port, start, octets, endReason int) string {
		return fmt.Sprintf(`{"sourceTransportPort":%d,"flowStartSysUpTime":%d,"octetTotalCount":%d,"flowEndReason":%d}`+"\n", port, start, octets, endReason)
	}
	lines := report(1, 5, 10, 2) + report(2, 5, 7, 2) + report(1, 5, 30, 2) + report(1, 5, 20, 2) + report(1, 6, 40, 2) + report(1, 5, 35, 3) + report(1, 5, 35, 3) +
		strings.Repeat(`{"octetTotalCount":9}`+"\n", 2) // nothing shows that these are of one flow
	Equal(t, "octets", strings.ReplaceAll(viewsOf(t, lines, func(f *view.Flow) string {
		totals.Reduce(f)
		return fmt.Sprint(f.Octets)
	}), "\n", " "), "10 7 20 0 40 5 35 9 9")
}

func TestFlowsWithTotalsDifferInAnyKeyAndInNoMeasurement(t *testing.T) {
	for key, want := range map[string]string{
		"bgpSourceAsNumber": "7\n7", "ingressVRFID": "7\n7", "flowDirection": "7\n7", "flowId": "7\n7", "sourceIPv4PrefixLength": "7\n7", "destinationTransportPort": "7\n7",
		"maximumTTL": "7\n0", "tcpControlBits": "7\n0", "flowEndSysUpTime": "7\n0", "@domain": "7\n0",
	} {
		var totals view.Totals
		const line = `{"%s":%d,"systemInitTimeMilliseconds":"2023-01-01T00:00:00.00%[2]d","flowStartSysUpTime":5,"postOctetDeltaCount":0,"octetTotalCount":7}` + "\n"
		Equal(t, key, viewsOf(t, fmt.Sprintf(line, key, 1)+fmt.Sprintf(line, key, 2), func(f *view.Flow) string {
			totals.Reduce(f)
			return fmt.Sprint(f.Octets)
		}), want)
	}
}

func TestAFrameSectionIsOnePacket(t *testing.T) {
	frame := traffic.Ether(traffic.VLAN(5), traffic.IP("2001:db8::1", "2001:db8::2"), traffic.UDP(1, 2), traffic.Payload(952))
	describe := func(f *view.Flow) string {
		return fmt.Sprint(f.HasAll(view.HasSrc), f.DstPort, f.VLANs[0], f.Packets, f.Octets)
	}
	for line, want := range map[string]string{
		fmt.Sprintf(`{"dataLinkFrameSection":"%x"}`, frame[:70]):                                     "true 2 5 1 1000",
		fmt.Sprintf(`{"ipHeaderPacketSection":"%x"}`, frame[18:70]):                                  "true 2 0 1 1000",
		fmt.Sprintf(`{"packetDeltaCount":3,"octetDeltaCount":7,"dataLinkFrameSection":"%x"}`, frame): "true 2 5 3 7",
		fmt.Sprintf(`{"sectionOffset":4,"dataLinkFrameSection":"%x"}`, frame):                        "false 0 0 1 0",
		`{"dataLinkFrameSection":"00"}`:                                                              "false 0 0 1 0",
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
	Equal(t, "samplers, and reports of the limit", fmt.Sprintf("%d %d", samplers, limits), "[2 3 1] 1")
}

func TestOnlyARecordThatLeavesOutAPrefixIsAggregated(t *testing.T) {
	const lengths = `"sourceIPv4PrefixLength":0,"destinationIPv4PrefixLength":32,"destinationIPv4Address":"255.255.255.255",`
	const prefixes = `"sourceIPv4Prefix":"0.0.0.0","destinationIPv4Prefix":"255.255.255.255",`
	for fields, want := range map[string]string{
		lengths + prefixes + `"sourceIPv4Address":"0.0.0.0"`:   "true",
		lengths + `"sourceIPv4Address":"0.0.0.0"`:              "false", // a router's record of DHCP
		lengths + prefixes + `"sourceIPv4Address":"192.0.2.1"`: "false", // of a host behind its default route
	} {
		Equal(t, fields, viewsOf(t, "{"+fields+"}", func(f *view.Flow) string { return fmt.Sprint(f.IsAggregated()) }), want)
	}
}
