package filter

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

// layOut writes a tuple as a record, in an order of fields that no other code has.
func layOut(tuple *flow.Tuple) ([]byte, flow.TupleOffsets) {
	record := []byte{tuple.Protocol}
	record = binary.BigEndian.AppendUint16(record, tuple.DstPort)
	record = binary.BigEndian.AppendUint16(record, tuple.SrcPort)
	record = append(record, tuple.DstAddr().AsSlice()...)
	offsets := flow.TupleOffsets{Protocol: 0, DstPort: 1, SrcPort: 3, Dst: 5, Src: len(record), Version: tuple.Version}
	return append(record, tuple.SrcAddr().AsSlice()...), offsets
}

// tuplesBetween returns a tuple for each pair of hosts, each protocol and each pair of ports.
func tuplesBetween(version uint8, hosts ...string) (tuples []flow.Tuple) {
	for i := range len(hosts) * len(hosts) {
		tuple := flow.Tuple{Version: version}
		copy(tuple.Src[:], netip.MustParseAddr(hosts[i/len(hosts)]).AsSlice())
		copy(tuple.Dst[:], netip.MustParseAddr(hosts[i%len(hosts)]).AsSlice())
		for _, tuple.Protocol = range []uint8{flow.TCP, flow.UDP, flow.SCTP, flow.ICMP, flow.ICMPv6, 47} {
			for _, ports := range [][2]uint16{{53, 80}, {80, 443}, {0x100 + 80, 0}, {65535, 79}} {
				tuple.SrcPort, tuple.DstPort = ports[0], ports[1]
				tuples = append(tuples, tuple)
			}
		}
	}
	return tuples
}

// Match is the reference here, since TestFilterAgreesWithTcpdump checks Match against tcpdump.
func TestABoundFilterAgreesWithMatch(t *testing.T) {
	// The address a00:1:: starts with the octets of 10.0.0.1.
	tuples := slices.Concat(
		tuplesBetween(4, "10.0.0.1", "10.0.0.2", "10.0.1.1"),
		tuplesBetween(6, "fd00::1", "fd00::2", "fd01::1", "a00:1::"))
	for _, text := range []string{
		"ip", "ip6", "tcp", "icmp", "icmp6", "proto 47", "port 80", "src port 80", "dst port 80", "sctp port 443",
		"not port 80", "portrange 53-79", "dst port > 79", "port != 53", "src host 10.0.0.1", "dst net 10.0.0.0/24",
		"src host fd00::1", "dst net fd00::/16", "net fd00::/127", "host a00:1::", "net 0.0.0.0/0", "net ::/0",
		"udp and not (src host 10.0.0.2 or dst port 443) or ip6 and port 53",
	} {
		f, err := Compile(text)
		Must(t, err)
		matches := 0
		for _, tuple := range tuples {
			record, offsets := layOut(&tuple)
			got := f.Bind(offsets).Next(record, len(record)) == 0
			want := f.Match(&flow.Packet{Key: flow.Key{Tuple: tuple}})
			if got != want {
				t.Fatalf("%s on %+v: got %v, want %v", text, tuple, got, want)
			}
			if got {
				matches++
			}
		}
		if matches == 0 || matches == len(tuples) {
			t.Errorf("%s matches %d of %d tuples, want some but not all", text, matches, len(tuples))
		}
	}
}

func TestNextFindsTheFirstWholeRecordThatPasses(t *testing.T) {
	tcp, offsets := layOut(&flow.Tuple{Version: 4, Protocol: flow.TCP})
	udp, _ := layOut(&flow.Tuple{Version: 4, Protocol: flow.UDP})
	f, err := Compile("udp")
	Must(t, err)
	bound := f.Bind(offsets)
	size := len(udp)
	Equal(t, "the first of two", bound.Next(slices.Concat(tcp, udp, udp), size), size)
	Equal(t, "the last record", bound.Next(slices.Concat(tcp, tcp, udp), size), 2*size)
	Equal(t, "a cut record", bound.Next(slices.Concat(tcp, udp[:size-1]), size), -1)
	Equal(t, "no records", bound.Next(nil, size), -1)
}

func TestAFilterThatNeedsMoreThanTheTupleIsNotBound(t *testing.T) {
	for _, term := range []string{
		"vlan", "mpls", "ingress 1", "egress 1", "vni 1", "ether host 02:00:00:00:00:01",
		"flags S", "name example.com", "packets 1", "octets 1", "duration 1",
	} {
		f, err := CompileForRecords("tcp or " + term)
		Must(t, err)
		Equal(t, term, f.Bind(flow.TupleOffsets{Version: 4}), nil)
	}
}
