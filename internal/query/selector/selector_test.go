package selector_test

import (
	"fmt"
	"testing"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/selector"
)

func TestAFlowMustOverlapAWindowThatExcludesItsEnd(t *testing.T) {
	window := selector.Window{From: time.Unix(100, 0), To: time.Unix(200, 0)}
	s := selector.Selector{Criteria: selector.Criteria{Window: window}}
	for span, want := range map[[2]int64]bool{
		{50, 99}: false, {50, 100}: true, {50, 250}: true, {199, 250}: true, {200, 250}: false,
	} {
		v := view.Flow{Start: time.Unix(span[0], 0), End: time.Unix(span[1], 0)}
		Equal(t, fmt.Sprint("flow of the seconds ", span), s.Passes(&ipfix.Record{}, &v), want)
	}
	for exportTime, want := range map[uint32]bool{99: false, 150: true, 200: false} {
		r := ipfix.Record{Header: ipfix.Header{ExportTime: exportTime}}
		Equal(t, fmt.Sprint("flow without times, exported at ", exportTime), s.Passes(&r, &view.Flow{}), want)
	}
}

func TestEachWayKeepsOnlyTheDirectionsThatMatch(t *testing.T) {
	for _, c := range []struct {
		filter  string
		eachWay bool
		want    string
	}{
		{"udp", true, "port 1000 sent 3 and got 5"},
		{"dst port 53", true, "port 1000 sent 3 and got 0"},
		{"src port 53", true, "port 53 sent 5 and got 0"},
		{"port 80", true, "nothing"},
		{"dst port 53", false, "port 1000 sent 3 and got 5"},
		{"src port 53", false, "nothing"},
	} {
		f, err := filter.CompileForRecords(c.filter)
		Must(t, err)
		biflow := view.Flow{Packets: 3, ReversePackets: 5}
		biflow.Version, biflow.Protocol = 4, flow.UDP
		biflow.SrcPort, biflow.DstPort = 1000, 53
		s := selector.Selector{Criteria: selector.Criteria{Filter: f, EachWay: c.eachWay}}
		got := "nothing"
		if s.Passes(&ipfix.Record{}, &biflow) {
			v := s.Trim(&biflow)
			got = fmt.Sprintf("port %d sent %d and got %d", v.SrcPort, v.Packets, v.ReversePackets)
		}
		Equal(t, fmt.Sprintf("%q with EachWay %t", c.filter, c.eachWay), got, c.want)
	}
}
