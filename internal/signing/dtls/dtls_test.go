package dtls

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// firstDatagram returns what a client starts with.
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
	first, second := firstDatagram(t), firstDatagram(t)
	Equal(t, "they differ", len(Hello(first)) == 32 && Hello(first) != Hello(second), true)
	Equal(t, "a reset is plain, and no hello", IsPlain([]byte(Reset)) && Hello([]byte(Reset)) == "" && len(Reset) < Overhead, true)
}

func FuzzDatagram(f *testing.F) {
	f.Add(firstDatagram(f))
	f.Fuzz(func(t *testing.T, b []byte) {
		Equal(t, "data that is a hello", IsData(b) && Hello(b) != "", false)
	})
}
