package anonymize_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/anonymize"
)

// sampleKey is the key of the sample that comes with Crypto-PAn.
var sampleKey = []byte{
	21, 34, 23, 141, 51, 164, 207, 128, 19, 10, 91, 22, 73, 144, 125, 16,
	216, 152, 143, 131, 121, 121, 101, 39, 98, 87, 76, 45, 42, 132, 34, 2,
}

func TestTheFirstAddressOfTheCryptoPAnSample(t *testing.T) {
	key, err := anonymize.ParseKey(sampleKey)
	Must(t, err)
	Equal(t, "address", netip.AddrFrom4([4]byte(key.Address([]byte{128, 11, 68, 132}))).String(), "135.242.180.132")
}

func TestIPv6AddressesKeepJustTheirCommonPrefix(t *testing.T) {
	key, err := anonymize.ParseKey(sampleKey)
	Must(t, err)
	r := rand.NewChaCha8([32]byte{})
	for bit := range 128 {
		var a, b [16]byte
		_, _ = r.Read(a[:]) // it never fails
		b = a
		b[bit/8] ^= 0x80 >> (bit % 8)
		x, y := netip.AddrFrom16([16]byte(key.Address(a[:]))), netip.AddrFrom16([16]byte(key.Address(b[:])))
		if !netip.PrefixFrom(x, bit).Contains(y) || netip.PrefixFrom(x, bit+1).Contains(y) {
			t.Errorf("got %v and %v, want addresses that share exactly %d bits", x, y, bit)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add([]byte("abcdefghijklmnopqrstuvwxyz012345\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		if key, err := anonymize.ParseKey(content); err == nil {
			Equal(t, "length", len(key.Address(make([]byte, 4))), 4)
		}
	})
}
