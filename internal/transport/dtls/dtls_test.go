package dtls

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// firstDatagram returns the datagram with which a client begins a handshake.
func firstDatagram(t testing.TB) []byte {
	ctx, cancel := context.WithCancel(t.Context())
	sent := make(chan []byte, 8)
	_, err := Client(ctx, NewPipe(&net.UDPAddr{}, func(b []byte) error {
		sent <- slices.Clone(b)
		cancel()
		return nil
	}), &tls.Config{ServerName: "collector"})
	Fails(t, err, "canceled")
	return <-sent
}

func TestEachHandshakeHasAHelloOfItsOwn(t *testing.T) {
	first, second := HelloRandom(firstDatagram(t)), HelloRandom(firstDatagram(t))
	Equal(t, "length of the random value", len(first), 32)
	if first == second {
		t.Errorf("two handshakes have the same random value, %x", first)
	}
}

func TestAResetIsShortPlaintextAndNoHello(t *testing.T) {
	Equal(t, "is plaintext", IsPlaintext([]byte(Reset)), true)
	Equal(t, "random value", HelloRandom([]byte(Reset)), "")
	AtMost(t, "length", len(Reset), Overhead-1)
}

func FuzzDatagram(f *testing.F) {
	f.Add(firstDatagram(f))
	f.Fuzz(func(t *testing.T, b []byte) {
		if IsData(b) {
			Equal(t, "random value of application data", HelloRandom(b), "")
		}
	})
}
