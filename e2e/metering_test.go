package e2e_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestCompressedAndSeveralInputs(t *testing.T) {
	t.Parallel()
	capture := demoPcap(t)
	want := Without(flowsOf(t, capture))
	for _, tool := range []string{"gzip", "bzip2", "zstd"} {
		packed := run(t, tool, "-c", capture).out.String()
		Equal(t, tool, Without(flowsOf(t, Write(t, "no-suffix", []byte(packed)))), want)
		cut := Write(t, "cut", []byte(packed+packed[:30]))
		exits(t, 3, probe, "run", "-r", cut, "-w", temp(t, "f.ipfix")).says("370 received")
	}
	packets := Demo(Epoch)
	first, second := Write(t, "1.pcap", Pcap(packets[:100])), Write(t, "2.pcap", Pcap(packets[100:]))
	Equal(t, "two files", Without(flowsOf(t, first, "-r", second)), want)
	Equal(t, "packets when time steps back", PacketsIn(flowsOf(t, second, "-r", first)), 368)
}

func TestLongLabelStacksAndICMPInRecords(t *testing.T) {
	t.Parallel()
	flows, p := meter(t, pcapOf(t,
		Ether(MPLS(slices.Repeat([]uint32{1}, 100)...), To4, UDP(1, 2)),
		Ether(To4, ICMP(8, 0)), Ether(To4, ICMP(3, 1), To4, UDP(7, 7)), Ether(To6, ICMPv6(128, 0))))
	p.says("1 packet had more than the 16")
	Equal(t, "listed labels", strings.Count(ipfixDump(t, flows), "(len: 3) 0x000010"), 16)
	got := Table(foreignRecords(t, flows),
		"protocolIdentifier", "destinationTransportPort", "icmpTypeCodeIPv4", "icmpTypeCodeIPv6")
	Equal(t, "records", got, "1 0 2048\n1 0 769\n17 2\n58 0 32768")
}

func TestTunnelIdsStandInTheirElements(t *testing.T) {
	t.Parallel()
	inner := Stack(To4, UDP(1, 2))
	capture := pcapOf(t, Ether(To6, VXLAN(42), MACs(3, 4), inner), Ether(To6, VXLAN(43), MACs(3, 4), inner),
		Ether(To4, GRE(0x2000, 77), inner), Ether(To4, GTP(88, 1), inner), Ether(To4, ERSPAN(9), MACs(3, 4), inner))
	const vxlanSegment = 1 << 56 // the top byte of layer2SegmentId names the kind of tunnel
	ids := Table(flowsOf(t, capture), "layer2SegmentId", "greKey", "gtpuTEid")
	Equal(t, "ids", ids, fmt.Sprint(vxlanSegment+42, "\n", vxlanSegment+43, "\n77\n88\n9"))
	outer := flowsOf(t, capture, "--decap", "none")
	Equal(t, "outer flows", Table(outer, "protocolIdentifier", "packetDeltaCount"), "17 1\n17 2\n47 2")
	tzsp := flowsOf(t, corpus(t, "tzsp-http-port31337.pcapng"), "--tunnel-port", "tzsp=31337")
	Equal(t, "TZSP protocols", strings.Trim(Table(tzsp, "protocolIdentifier"), "6\n"), "")
}

func TestFragmentedTunnelPacketsCountOnce(t *testing.T) {
	t.Parallel()
	// These are the inner headers that tshark shows in the first fragments.
	flows, p := meter(t, corpus(t, "gtpu-outer-fragments.pcap"))
	p.says("108 received = 72 metered + 36 tunnel continuation")
	Equal(t, "flows", ByTuple(Dump(t, flows)),
		"10.131.47.185 79.101.110.141 6 1923 80 27 3204\n79.101.110.141 10.131.47.185 6 80 1923 45 58514\n")
}

func TestOneTupleOnManyVLANsAndAFullCache(t *testing.T) {
	t.Parallel()
	var frames [][]byte
	for id := range uint16(4000) {
		frames = append(frames, Ether(VLAN(id+1), To4, UDP(1, 2)))
	}
	Equal(t, "flows", len(flowsOf(t, pcapOf(t, slices.Repeat(frames, 2)...))), 4000)
	flows, p := meter(t, pcapOf(t, frames...), "--max-flows", "400")
	p.says("400 end of run + 3,600 cache full")
	Equal(t, "packets", PacketsIn(Dump(t, flows)), 4000)
}

func TestNanosecondBiflows(t *testing.T) {
	t.Parallel()
	frames := Conversation(Stack(), "192.0.2.200", "192.0.2.1", 50000, 80, 2)
	capture := Write(t, "in.pcap", Pcap(Spaced(Epoch.Add(123456789), 1, frames...)))
	flows, _ := meter(t, capture, "--biflow", "--time", "ns")
	counts := Table(foreignRecords(t, flows),
		"sourceIPv4Address", "packetDeltaCount", "reversePacketDeltaCount", "reverseOctetDeltaCount")
	Equal(t, "by ipfixDump", counts, "192.0.2.200 6 4 2960")
	got := Table(Dump(t, flows), "flowStartNanoseconds", "reverseFlowStartNanoseconds", "flowEndNanoseconds")
	Equal(t, "times", got,
		"2009-02-13T23:31:30.123456789 2009-02-13T23:31:30.123456790 2009-02-13T23:31:30.123456798")
	run(t, "tshark", "-r", flows, "-V").says("StartTime: Feb 13, 2009 23:31:30.123456789")
}

func TestDuplicatesAndFilteredFramesAreAccountedFor(t *testing.T) {
	t.Parallel()
	dns := Stack(To4, UDP(1, 53))
	capture := pcapOf(t, Ether(VLAN(1), dns), Ether(VLAN(2), dns), Ether(To4, UDP(1, 2)),
		Ether(MPLS(1), To6, GTP(1, 0), To6, UDP(1, 53)))
	flows, p := meter(t, capture, "--dedup", "1ms", "--filter", "port 53")
	p.says("4 received = 2 metered + 1 filtered + 1 duplicate")
	Equal(t, "ports", Table(Dump(t, flows), "destinationTransportPort"), "53\n53")
	exits(t, 2, probe, "run", "-r", "x", "-w", "y", "--filter", "tcp and greater 5").
		says("| tcp and greater 5\n", "|         ^^^^^^^\n")
}
