package view_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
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
