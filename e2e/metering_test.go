package e2e_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestCompressedAndSeveralInputs(t *testing.T) {
	capture := demoPcap(t)
	want := Without(flowsOf(t, capture))
	for _, tool := range []string{"gzip", "bzip2", "zstd"} {
		packed := run(t, tool, "-c", capture).out.String()
		Equal(t, tool, Without(flowsOf(t, Write(t, "no-suffix", []byte(packed)))), want)
		exits(t, 3, probe, "run", "-r", Write(t, "cut", []byte(packed+packed[:30])), "-w", temp(t, "f.ipfix")).says("370 received")
	}
	packets := Demo(Epoch)
	first, second := Write(t, "1.pcap", Pcap(packets[:100])), Write(t, "2.pcap", Pcap(packets[100:]))
	Equal(t, "two files", Without(flowsOf(t, first, "-r", second)), want)
	Equal(t, "packets when time steps back", PacketsIn(flowsOf(t, second, "-r", first)), 368)
}

func TestLongLabelStacksAndICMPInRecords(t *testing.T) {
	flows, p := meter(t, pcapOf(t,
		Ether(MPLS(slices.Repeat([]uint32{1}, 100)...), To4, UDP(1, 2)),
		Ether(To4, ICMP(8, 0)), Ether(To4, ICMP(3, 1), To4, UDP(7, 7)), Ether(To6, ICMPv6(128, 0))))
	p.says("1 packet had more than the 16")
	Equal(t, "listed labels", strings.Count(ipfixDump(t, flows), "(len: 3) 0x000010"), 16)
	Equal(t, "records", Table(foreignRecords(t, flows), "protocolIdentifier", "destinationTransportPort", "icmpTypeCodeIPv4", "icmpTypeCodeIPv6"),
		"1 0 2048\n1 0 769\n17 2\n58 0 32768")
}

func TestTunnelIdsStandInTheirElements(t *testing.T) {
	inner := Stack(To4, UDP(1, 2))
	capture := pcapOf(t, Ether(To6, VXLAN(42), MACs(3, 4), inner), Ether(To6, VXLAN(43), MACs(3, 4), inner),
		Ether(To4, GRE(0x2000, 77), inner), Ether(To4, GTP(88, 1), inner), Ether(To4, ERSPAN(9), MACs(3, 4), inner))
	Equal(t, "ids", Table(flowsOf(t, capture), "layer2SegmentId", "greKey", "gtpuTEid"), fmt.Sprint(1<<56+42, "\n", 1<<56+43, "\n77\n88\n9"))
	Equal(t, "outer flows", Table(flowsOf(t, capture, "--decap", "none"), "protocolIdentifier", "packetDeltaCount"), "17 1\n17 2\n47 2")
	tzsp := flowsOf(t, corpus(t, "tzsp-http-port31337.pcapng"), "--tunnel-port", "tzsp=31337")
	Equal(t, "TZSP protocols", strings.Trim(Table(tzsp, "protocolIdentifier"), "6\n"), "")
}

func TestFragmentedTunnelPacketsCountOnce(t *testing.T) {
	// These are the inner headers that tshark shows in the first fragments.
	flows, p := meter(t, corpus(t, "gtpu-outer-fragments.pcap"))
	p.says("108 received = 72 metered + 36 tunnel continuation")
	Equal(t, "flows", ByTuple(dump(t, flows)), "10.131.47.185 79.101.110.141 6 1923 80 27 3204\n79.101.110.141 10.131.47.185 6 80 1923 45 58514\n")
}

func TestOneTupleOnManyVLANsAndAFullCache(t *testing.T) {
	var frames [][]byte
	for id := range uint16(4000) {
		frames = append(frames, Ether(VLAN(id+1), To4, UDP(1, 2)))
	}
	Equal(t, "flows", len(flowsOf(t, pcapOf(t, slices.Repeat(frames, 2)...))), 4000)
	flows, p := meter(t, pcapOf(t, frames...), "--max-flows", "400")
	p.says("400 end of run + 3,600 cache full")
	Equal(t, "packets", PacketsIn(dump(t, flows)), 4000)
}

func TestNanosecondBiflows(t *testing.T) {
	frames := Conversation(Stack(), "192.0.2.200", "192.0.2.1", 50000, 80, 2)
	flows, _ := meter(t, Write(t, "in.pcap", Pcap(Spaced(Epoch.Add(123456789), 1, frames...))), "--biflow", "--time", "ns")
	Equal(t, "by ipfixDump", Table(foreignRecords(t, flows), "sourceIPv4Address", "packetDeltaCount", "reversePacketDeltaCount", "reverseOctetDeltaCount"),
		"192.0.2.200 6 4 2960")
	Equal(t, "times", Table(dump(t, flows), "flowStartNanoseconds", "reverseFlowStartNanoseconds", "flowEndNanoseconds"),
		"2009-02-13T23:31:30.123456789 2009-02-13T23:31:30.123456790 2009-02-13T23:31:30.123456798")
	run(t, "tshark", "-r", flows, "-V").says("StartTime: Feb 13, 2009 23:31:30.123456789")
}

func TestDuplicatesAndFilteredFramesAreAccountedFor(t *testing.T) {
	dns := Stack(To4, UDP(1, 53))
	flows, p := meter(t, pcapOf(t, Ether(VLAN(1), dns), Ether(VLAN(2), dns), Ether(To4, UDP(1, 2)), Ether(MPLS(1), To6, GTP(1, 0), To6, UDP(1, 53))),
		"--dedup", "1ms", "--filter", "port 53")
	p.says("4 received = 2 metered + 1 filtered + 1 duplicate")
	Equal(t, "ports", Table(dump(t, flows), "destinationTransportPort"), "53\n53")
	exits(t, 2, probe, "run", "-r", "x", "-w", "y", "--filter", "tcp and greater 5").says("| tcp and greater 5\n", "|         ^^^^^^^\n")
}

// randomFilter joins primitives without brackets as well as with, to test precedence.
func randomFilter(r *rand.Rand, depth int) string {
	pick := func(choices ...string) string { return choices[r.IntN(len(choices))] }
	if depth == 0 {
		return pick("", "", "not ", "!") + pick("ip", "ip6", "tcp", "udp", "icmp", "icmp6", "sctp", "proto 17", `ip proto \tcp`, "ip6 proto 132",
			"host 10.0.0.1", "src 10.0.1.2", "dst host fd00::1", "ip host 10.0.0.1 or 10.0.1.2", "src and dst net 10.0.0", "net 10.0.1.0/24",
			"dst net 10.0.0.0 mask 255.255.255.0", "ip6 src net fd00::/127", "port 80", "port 80 or 443", "tcp dst port (53 or 80)", "port 80 and not 53",
			"udp src port 53", "src or dst port 0x1bb", "portrange 50-100", "sctp dst portrange 80-443", "port not 80")
	}
	text := randomFilter(r, depth-1) + pick(" and ", " or ", " &&", " || ") + randomFilter(r, r.IntN(depth))
	return fmt.Sprintf(pick("%s", "%s", "(%s)", "not (%s)"), text)
}

func TestFilterAgreesWithTcpdump(t *testing.T) {
	var frames [][]byte
	for _, hosts := range [][]string{{"10.0.0.1", "10.0.0.2", "10.0.1.2"}, {"fd00::1", "fd00::2"}} {
		for i := range len(hosts) * len(hosts) {
			ip, icmp := IP(hosts[i/len(hosts)], hosts[i%len(hosts)]), ICMP(0, 80)
			if len(hosts) == 2 {
				icmp = ICMPv6(0, 80)
			}
			frames = append(frames, Ether(ip, icmp))
			for _, ports := range [][2]uint16{{53, 80}, {80, 443}, {443, 53}, {1, 2}} {
				frames = append(frames, Ether(ip, TCP(ports[0], ports[1], flow.ACK, 0)), Ether(ip, UDP(ports[0], ports[1])), Ether(ip, SCTP(ports[0], ports[1])))
			}
		}
	}
	capture, random := pcapOf(t, frames...), rand.New(rand.NewPCG(1, 1))
	for i := range 60 {
		expression := randomFilter(random, i%4)
		kept := command(t, "tcpdump", "-O", "-r", "-", "-w", "-", expression)
		kept.Stdin = bytes.NewReader(Read(t, capture))
		want := flowsOf(t, Write(t, "kept.pcap", []byte(kept.start(nil).wait(0).out.String())), "--no-sign")
		Equal(t, expression, ByTuple(flowsOf(t, capture, "--no-sign", "--filter", expression)), ByTuple(want))
	}
}
