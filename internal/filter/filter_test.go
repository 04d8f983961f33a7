package filter

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestErrorsPointAtTheWord(t *testing.T) {
	for text, word := range map[string]string{
		"ether host 1.2.3.4": "1.2.3.4", "tcp and octets > 5": "octets", "tcp and len > 5": "len", "port 80 or greater 5": "greater", "tcp[13] & 2": "tcp[13]",
		"port 70000": "70000", "host example.com": "example.com", "net 10.0.0.1/8": "10.0.0.1/8", "net 10.0.0.0/33": "10.0.0.0/33",
		"host 10.0.0.0/8": "10.0.0.0/8", "icmp port 1": "port", "(tcp": "", "tcp)": ")", "tcp and": "", "port": "", "vlan 4096": "4096",
		"tcp udp": "udp", "ip host ::1": "::1", "80": "80", "tcp or 80": "80", "portrange 1-": "1-", "net 10.0.0.0 mask 255.0.255.0": "255.0.255.0",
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
		p.PushLabel(flow.Section{0, label + 1, 0})
	}
	for text, want := range map[string]bool{
		"vlan": true, "vlan 10 and vlan 20": true, "vlan 0": false, "mpls": true, "mpls 16 && mpls 80": true, "mpls 96": false, "!vlan": false,
	} {
		f, err := Compile(text)
		Must(t, err)
		Equal(t, text, f.Match(&p), want)
	}
}

func FuzzCompile(f *testing.F) {
	f.Add("tcp src or dst port (80 or not 443) && !net 10.1 mask 255.255.0.0 || ip6 proto \\udp and vlan 5 or portrange 1-2 or host ::1")
	f.Fuzz(func(t *testing.T, text string) {
		filter, err := Compile(text)
		if err != nil || filter == nil {
			_ = fmt.Sprint(err)
			return
		}
		opposite, err := Compile("not (" + text + ")")
		p := flow.Packet{Key: flow.Key{Tuple: flow.Tuple{Version: 4, Protocol: flow.TCP, DstPort: 80}}}
		if err == nil && opposite.Match(&p) == filter.Match(&p) {
			t.Error("a filter agrees with its negation")
		}
	})
}
