package view_test

import (
	"fmt"
	"testing"

	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
)

func TestAPortBlockHasAnEndOrACountAndAStep(t *testing.T) {
	const start = `"portRangeStart":1000`
	for fields, want := range map[string]string{
		start:                            "[1000] to 1000",
		start + `,"portRangeEnd":1003`:   "[1000 1001 1002 1003] to 1003",
		start + `,"portRangeNumPorts":2`: "[1000 1001] to 1001",
		start + `,"portRangeEnd":0,"portRangeStepSize":0,"portRangeNumPorts":2`: "[1000 1001] to 1001",
		start + `,"portRangeStepSize":4,"portRangeNumPorts":3`:                  "[1000 1004 1008] to 1008",
		start + `,"portRangeStepSize":4,"portRangeEnd":1008`:                    "[1000 1004 1008] to 1008",
		start + `,"portRangeStepSize":4,"portRangeEnd":1007`:                    "[1000 1004] to 1004",
		start + `,"portRangeEnd":1001,"portRangeNumPorts":9`:                    "[1000 1001] to 1001",
		start + `,"portRangeEnd":999`:                                           "[1000] to 1000",
		`"portRangeStart":65534,"portRangeNumPorts":9`:                          "[65534 65535] to 65535",
	} {
		got := viewsOf(t, "{"+fields+"}", func(f *view.Flow) string {
			var ports []int
			for port := range 1 << 16 {
				if f.NAT.Block.HasPortIn(uint16(port), uint16(port)) {
					ports = append(ports, port)
				}
			}
			return fmt.Sprint(ports, " to ", f.NAT.Block.Last())
		})
		Equal(t, fields, got, want)
	}
}

func TestARangeMatchesABlockOnlyWithOneOfItsPorts(t *testing.T) {
	const line = `{"portRangeStart":1000,"portRangeStepSize":4,"portRangeNumPorts":3}`
	got := viewsOf(t, line, func(f *view.Flow) string {
		has := f.NAT.Block.HasPortIn
		return fmt.Sprint(has(0, 999), has(0, 1000), has(1001, 1003), has(1001, 1004), has(1009, 65535))
	})
	Equal(t, "matches", got, "false true false true false")
}

func TestATranslationReadsAlikeInIANAsElementsAndAnOldASAs(t *testing.T) {
	const want = "deleted [203.0.113.7 198.51.100.9] [1600 443], reply [198.51.100.9 203.0.113.7] [443 1600]"
	for _, fields := range []string{
		`"postNATSourceIPv4Address":"203.0.113.7","postNATDestinationIPv4Address":"198.51.100.9",` +
			`"postNATSourceIPv6Address":"::","postNAPTSourceTransportPort":1600,` +
			`"postNAPTDestinationTransportPort":443,"firewallEvent":2`,
		`"4294967295/7233":"cb007107","4294967295/7234":"c6336409",` + // the field types 40001 to 40005
			`"4294967295/7235":"0640","4294967295/7236":"01bb","4294967295/7237":"02"`,
	} {
		got := viewsOf(t, `{"responderOctets":1,`+fields+"}", func(f *view.Flow) string {
			var back view.Flow
			f.Reply(&back)
			return fmt.Sprintf("%v %v %v, reply %v %v",
				f.Event, f.NAT.Addrs, f.NAT.Ports, back.NAT.Addrs, back.NAT.Ports)
		})
		Equal(t, fields, got, want)
	}
	const unused = `{"postNATSourceIPv4Address":"0.0.0.0","postNAPTSourceTransportPort":0}`
	Equal(t, unused, viewsOf(t, unused, func(f *view.Flow) string { return fmt.Sprint(f.NAT == nil) }), "true")
}

func TestEventsHaveNames(t *testing.T) {
	for fields, want := range map[string]string{
		`"firewallEvent":0`:              "",
		`"firewallEvent":3`:              "denied",
		`"firewallEvent":9`:              "firewall-9",
		`"natEvent":16`:                  "port-block-allocated",
		`"natEvent":200`:                 "nat-200",
		`"natEvent":4,"firewallEvent":1`: "created",
		`"firewallEvent":1,"natEvent":4`: "created",
		`"firewallEvent":0,"natEvent":4`: "nat44-session-created",
	} {
		Equal(t, fields, viewsOf(t, "{"+fields+"}", func(f *view.Flow) string { return f.Event.String() }), want)
	}
}
