package flow

import (
	"fmt"
	"net/netip"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// Probes of different releases must send a flow to the same collector or partition, so these values never change.
func TestTheHashOfATupleIsTheSameInEveryRelease(t *testing.T) {
	for _, c := range []struct {
		src, dst string
		protocol uint8
		want     uint64
	}{
		{"192.0.2.1", "198.51.100.2", TCP, 0x533f976ac6280402},
		{"192.0.2.1", "198.51.100.2", UDP, 0xe19a1febd872857f},
		{"192.0.2.1", "198.51.100.2", SCTP, 0x3b6039dbd0ce2d2d},
		{"192.0.2.1", "198.51.100.2", ICMP, 0xf51e4683a2e43f6b},
		{"2001:db8:1::1", "2001:db8:2::2", TCP, 0x52b19bfcf832adb8},
		{"2001:db8:1::1", "2001:db8:2::2", UDP, 0x037287f33b594b27},
		{"2001:db8:1::1", "2001:db8:2::2", ICMPv6, 0xbd629bf559c4c71c},
	} {
		src, dst := netip.MustParseAddr(c.src), netip.MustParseAddr(c.dst)
		key := Key{Tuple: Tuple{SrcPort: 49152, DstPort: 443, Protocol: c.protocol, Version: 6}}
		if src.Is4() {
			key.Version = 4
		}
		copy(key.Src[:], src.AsSlice())
		copy(key.Dst[:], dst.AsSlice())
		back := key.Reverse()
		what := fmt.Sprint(ProtocolName(c.protocol), " from ", src)
		Equal(t, what, key.Hash(), c.want)
		Equal(t, what+", reversed", back.Hash(), c.want)
	}
}
