package report_test

import (
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet/app"
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/source"
)

// dumpTable returns the table of a file. change, unless it is nil, gets each view first.
func dumpTable(t *testing.T, path string, change func(*view.Flow)) string {
	var out strings.Builder
	dump, err := report.NewDump(&out, report.DumpConfig{Format: "table"})
	Must(t, err)
	s := source.Source{OnDamage: func(_ string, err error) { t.Error(err) }}
	s.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
		if change != nil {
			change(viewOf())
		}
		return dump.Write(r, viewOf)
	}
	Must(t, s.Read(path))
	Must(t, dump.Flush())
	return out.String()
}

func TestNotesTellWhatBecameOfAFlow(t *testing.T) {
	const (
		ends = `{"sourceIPv4Address":"192.0.2.11","destinationIPv4Address":"198.51.100.20",` +
			`"protocolIdentifier":6,"sourceTransportPort":40000,"destinationTransportPort":443,`
		public = `"postNATSourceIPv4Address":"203.0.113.77",`
		block  = public + `"natEvent":16,"portRangeStart":1536,`
		biflow = `"tcpControlBits":2,"reversePacketDeltaCount":1,"reverseOctetDeltaCount":40,"reverseTcpControlBits":`
	)
	for fields, want := range map[string]string{
		block + `"portRangeEnd":2047`: "port-block-allocated nat src 203.0.113.77 ports 1536-2047",

		block + `"portRangeNumPorts":3,"portRangeStepSize":2`: "ports 1536-1540 step 2",
		public + `"postNAPTSourceTransportPort":2000,"postNATDestinationIPv4Address":"198.51.100.20"`: "  " +
			"nat src 203.0.113.77:2000",
		`"postNAPTDestinationTransportPort":8443`: "  nat dst port 8443",
		`"firewallEvent":3`:                       "  denied",
		biflow + "20":                             "  S reply 1/40 RA",
		biflow + "2":                              "  S reply 1/40",
	} {
		Contains(t, dumpTable(t, Write(t, "f.jsonl", []byte(ends+fields+"}\n")), nil), want+"\n")
	}
	falsify := func(v *view.Flow) { v.Has |= view.HasFalseTime }
	Contains(t, dumpTable(t, Write(t, "f.jsonl", []byte(ends+`"vlanId":1}`)), falsify), "vlan 1 time estimated\n")
}

func TestAFailedDNSAnswerShowsAndALongNameIsCut(t *testing.T) {
	long := strings.Repeat(strings.Repeat("a", 50)+".", 4) + "example.com"
	back := IP("192.0.2.2", "192.0.2.1")
	capture := CaptureOf(0,
		Ether(To4, UDP(1, 53), Raw(0, 0, Question(long, 1)...)),
		Ether(back, UDP(53, 1), Raw(0, 0, Answer(long, 1)...)),
		Ether(To4, UDP(2, 53), Raw(0, 0, Question("ok.example", 1)...)),
		Ether(back, UDP(53, 2), Raw(0, 0, Answer("ok.example", 1, "192.0.2.9")...)),
	)
	for _, isBiflow := range []bool{false, true} {
		cfg := MeterConfig()
		cfg.Apps, cfg.Cache.Biflow = app.All, isBiflow
		path, _ := MeterFile(t, cfg, capture, nil)
		table := dumpTable(t, path, nil)
		Contains(t, table, "  …"+long[len(long)-63:]+" NXDOMAIN")
		Equal(t, "failures in "+table, strings.Count(table, "NXDOMAIN"), 1)
	}
}
