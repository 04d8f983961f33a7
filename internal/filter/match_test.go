package filter

import (
	"strings"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestAValueMatchesOnlyWhereItHasThatMeaning(t *testing.T) {
	withTuple := func(tuple flow.Tuple) flow.Packet { return flow.Packet{Key: flow.Key{Tuple: tuple}} }
	withSYN := func(protocol uint8) flow.Packet {
		p := withTuple(flow.Tuple{Protocol: protocol})
		p.TCPFlags = flow.SYN
		return p
	}
	address := [16]byte{10, 0, 0, 1}
	for text, c := range map[string]struct{ passes, fails flow.Packet }{
		"src host 10.0.0.1": {
			withTuple(flow.Tuple{Version: 4, Src: address}), withTuple(flow.Tuple{Version: 6, Src: address}),
		},
		"dst host 10.0.0.1": {
			withTuple(flow.Tuple{Version: 4, Dst: address}), withTuple(flow.Tuple{Version: 6, Dst: address}),
		},
		"src port 0": {withTuple(flow.Tuple{Protocol: flow.SCTP}), withTuple(flow.Tuple{Protocol: flow.ICMP})},
		"dst port 0": {withTuple(flow.Tuple{Protocol: flow.SCTP}), withTuple(flow.Tuple{Protocol: flow.ICMP})},
		"ingress 3":  {flow.Packet{Key: flow.Key{Ingress: 3}}, flow.Packet{Key: flow.Key{Ingress: 3, Outbound: true}}},
		"vni 0":      {flow.Packet{Key: flow.Key{Tunnel: flow.VNI}}, flow.Packet{}},
		"flags S":    {withSYN(flow.TCP), withSYN(flow.UDP)},
	} {
		f, err := CompileForRecords(text)
		Must(t, err)
		if !f.Match(&c.passes) {
			t.Errorf("%s does not match %+v, want a match", text, c.passes)
		}
		if f.Match(&c.fails) {
			t.Errorf("%s matches %+v, want no match", text, c.fails)
		}
	}
}

func TestARecordWithoutTimesHasNoDuration(t *testing.T) {
	for _, text := range []string{"duration < 1", "duration 0", "duration != 5"} {
		f, err := CompileForRecords(text)
		Must(t, err)
		for _, r := range []Record{{HasDuration: true}, {}} {
			if got := f.MatchRecord(&flow.Packet{}, &r); got != r.HasDuration {
				t.Errorf("%s on %+v: got %v, want %v", text, r, got, r.HasDuration)
			}
		}
	}
}

func TestUnequalPortsFollowTheirDirection(t *testing.T) {
	p := flow.Packet{Key: flow.Key{Tuple: flow.Tuple{Protocol: flow.UDP, SrcPort: 53, DstPort: 2000}}}
	for text, want := range map[string]bool{
		"port != 53": false, "src port != 53": false, "dst port != 53": true,
		"src or dst port != 53": true, "src and dst port != 53": false, "src and dst port != 80": true,
	} {
		f, err := Compile(text)
		Must(t, err)
		Equal(t, text, f.Match(&p), want)
	}
}

// A reader decodes only the topics that a filter names, so a missing topic makes it match on zeros.
func TestTopicsNameAllThatAFilterReads(t *testing.T) {
	for text, want := range map[string]Topics{
		"ip": Addresses, "src host ::1": Addresses, "dst host ::1": Addresses,
		"tcp": Transport, "src port 1": Transport, "dst port 1": Transport, "flags S": Transport,
		"packets 1": Counts | Finished, "octets 1": Counts | Finished, "duration 1": Times | Finished,
		"egress 1": Rest | Finished, "name example.com": Rest | Finished,
		"vlan": Rest, "mpls": Rest, "ingress 1": Rest, "vni 1": Rest, "ether host 02:00:00:00:00:01": Rest,
		"ip and not tcp or vlan": Addresses | Transport | Rest,
	} {
		f, err := CompileForRecords(text)
		Must(t, err)
		Equal(t, text, f.Topics, want)
	}
}

func TestAnExpressionPastTheLimitOfWordsIsRefused(t *testing.T) {
	longest := strings.Repeat("not ", MaxWords-1) + "tcp"
	_, err := Compile(longest)
	Must(t, err)
	_, err = Compile("not " + longest)
	Fails(t, err, "more than 100000 words", "in @FILE")
}
