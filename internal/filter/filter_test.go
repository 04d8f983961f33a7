package filter

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestErrorsPointAtTheWord(t *testing.T) {
	for text, word := range map[string]string{
		"ether host 1.2.3.4": "1.2.3.4", "tcp and octets > 5": "octets", "tcp and len > 5": "len",
		"port 80 or greater 5": "greater", "tcp[13] & 2": "tcp[13]",
		"port 70000": "70000", "icmp port 1": "port", "portrange 1-": "1-", "vlan 4096": "4096",
		"host example.com": "example.com", "host 10.0.0.0/8": "10.0.0.0/8", "ip host ::1": "::1",
		"net 10.0.0.1/8": "10.0.0.1/8", "net 10.0.0.0/33": "10.0.0.0/33",
		"net 10.0.0.0 mask 255.0.255.0": "255.0.255.0",

		"(tcp": "", "tcp)": ")", "tcp and": "", "port": "",
		"tcp udp": "udp", "80": "80", "tcp or 80": "80",
	} {
		_, err := Compile(text)
		if e, ok := errors.AsType[*Error](err); !ok || e.Word != word {
			t.Errorf("%s: got %v, want an error at %q", text, err, word)
		}
	}
	_, err := Compile("tcp and len")
	Equal(t, "pointer", strings.SplitN(err.Error(), "\n", 2)[1], "| tcp and len\n|         ^^^")
}

func TestTagsMatchAtAnyDepth(t *testing.T) {
	var p flow.Packet
	p.VLANs, p.VLANCount = [3]uint16{10, 20}, 2
	for label := range byte(5) {
		p.PushLabel(flow.LabelEntry{0, label + 1, 0})
	}
	for text, want := range map[string]bool{
		"vlan": true, "vlan 10 and vlan 20": true, "vlan 0": false, "!vlan": false,
		"mpls": true, "mpls 16 && mpls 80": true, "mpls 96": false,
	} {
		f, err := Compile(text)
		Must(t, err)
		Equal(t, text, f.Match(&p), want)
	}
}

func FuzzCompile(f *testing.F) {
	f.Add("tcp src or dst port (80 or not 443) && !net 10.1 mask 255.255.0.0 || " +
		"ip6 proto \\udp and vlan 5 or portrange 1-2 or host ::1")
	f.Add("octets>1G or not flags SA and (port != 53 or name example.com) and ether host 2:0:0:0:0:1 or duration <= 5m")
	f.Add("dst port >= 80 and not src net 0/1 or ip6")
	f.Add(`host in (::1, 10.0.0.0/8) or name "a b" or c or nat src port in 1-9,80 or src >= 0.0.0.0 or vlans != 1`)
	f.Fuzz(func(t *testing.T, text string) {
		if IsWellFormed(text); strings.Contains(text, "@") { // no file is to be opened
			return
		}
		filter, err := CompileForRecords(text)
		if err != nil || filter == nil {
			_ = fmt.Sprint(err)
			return
		}
		opposite, err := CompileForRecords("not (" + text + ")")
		p := flow.Packet{Key: flow.Key{Tuple: flow.Tuple{Version: 4, Protocol: flow.TCP, DstPort: 80}}}
		if err == nil && opposite.MatchRecord(&p, &Record{}) == filter.MatchRecord(&p, &Record{}) {
			t.Error("a filter agrees with its negation")
		}
		offsets := flow.TupleOffsets{Dst: 4, SrcPort: 8, DstPort: 10, Protocol: 12, Version: 4}
		if bound := filter.Bind(offsets); bound != nil {
			passes := bound.Next([]byte{11: 80, 12: flow.TCP}, 13) == 0
			Equal(t, text+", on a record's bytes", passes, filter.Match(&p))
		}
	})
}

func TestWordsForRecords(t *testing.T) {
	tuple := flow.Tuple{Version: 4, Protocol: flow.TCP, SrcPort: 53, DstPort: 2000}
	p := flow.Packet{Key: flow.Key{Tuple: tuple, Ingress: 3, Tunnel: flow.VNI, TunnelID: 7}}
	p.TCPFlags = flow.SYN | flow.ACK
	p.MACs = flow.MACs{5: 1, 11: 2}
	r := Record{
		Packets: []uint64{10}, Octets: []uint64{500, 2e9}, Duration: 90 * time.Second, HasDuration: true,
		Egress: []uint32{4, 5}, Name: []byte("WWW.Example.com.:443"),
	}
	for want, texts := range map[bool][]string{
		true: {
			"octets>1G", "bytes < 1KB", "packets 10", "packets != 9", "duration >= 1.5m", "duration < 91", "flags as",
			"port > 1999", "src port <= domain", "port != 80", "port 1000-2000",
			"ingress 3", "egress 5", "vni 7", "ether host 00:00:00:00:00:01", "ether src 00:00:00:00:00:02",
			"name example.com", "name *.example.com", "name www.example.com.",
		},
		false: {
			"octets > 2G", "packets < 0", "packets != 10", "duration > 90s", "flags SF",
			"dst port < 2000", "port != 53", "udp port > 0", "ingress 4", "egress 3", "vni 0",
			"ether dst 00:00:00:00:00:02", "name ample.com", "name a.www.example.com",
		},
	} {
		for _, text := range texts {
			f, err := CompileForRecords(text)
			Must(t, err)
			Equal(t, text, f.MatchRecord(&p, &r), want)
		}
	}
}
