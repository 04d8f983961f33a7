package traffic_test

import (
	"os/exec"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestTsharkTakesOurTunnelsForWhatTheyAre(t *testing.T) {
	Tools(t, "tshark")
	ip := IP("192.0.2.1", "192.0.2.2")
	inner := Stack(IP("2001:db8::1", "2001:db8::2"), UDP(1, 9))
	capture := Pcap(Spaced(time.Unix(1, 0), 0,
		Ether(VLAN(1), MPLS(16, 17), inner),
		Ether(ip, ERSPAN(1), MACs(3, 4), inner),
		Ether(ip, VXLAN(1), MACs(3, 4), inner),
		Ether(ip, Geneve(1), MACs(3, 4), inner),
		Ether(ip, GTP(1, 1), inner),
	))
	path := Write(t, "in.pcap", capture)
	out, err := exec.Command("tshark", "-r", path, "-T", "fields", "-e", "frame.protocols").Output()
	Must(t, err)
	Equal(t, "protocols", strings.ReplaceAll(string(out), ":ethertype", ""),
		"eth:vlan:mpls:ipv6:udp\n"+
			"eth:ip:gre:erspan:eth:ipv6:udp\n"+
			"eth:ip:udp:vxlan:eth:ipv6:udp\n"+
			"eth:ip:udp:geneve:eth:ipv6:udp\n"+
			"eth:ip:udp:gtp:ipv6:udp\n")
}
