package traffic

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"slices"
)

// Codes returns the numbers as big-endian pairs of octets.
func Codes(codes ...uint16) (b []byte) {
	for _, code := range codes {
		b = binary.BigEndian.AppendUint16(b, code)
	}
	return b
}

// Sized joins parts, and puts their total length before them in a field of 1 to 4 octets.
func Sized(octets int, parts ...[]byte) []byte {
	content := slices.Concat(parts...)
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(content)))[4-octets:], content...)
}

// HelloExtension returns an extension of a TLS hello, with its type and length.
func HelloExtension(typ uint16, content ...[]byte) []byte {
	return append(Codes(typ), Sized(2, content...)...)
}

// ServerName returns a server name (SNI) extension.
func ServerName(name string) []byte {
	return HelloExtension(0, Sized(2, []byte{0}, Sized(2, []byte(name))))
}

// ALPN returns an extension that lists application protocols.
func ALPN(protocols ...string) []byte {
	var list []byte
	for _, p := range protocols {
		list = append(list, Sized(1, []byte(p))...)
	}
	return HelloExtension(16, Sized(2, list))
}

// helloStart returns what both kinds of hello start with: TLS 1.2, zeros for the random bytes, and no session id.
func helloStart() []byte { return append(Codes(tls.VersionTLS12), make([]byte, 32+1)...) }

// ClientHello returns a handshake message without a record header. It offers TLS 1.2, unless an extension says more.
func ClientHello(ciphers []byte, extensions ...[]byte) []byte {
	noCompression := []byte{1, 0}
	return append([]byte{1}, Sized(3, helloStart(), Sized(2, ciphers), noCompression, Sized(2, extensions...))...)
}

// HelloTo returns a small ClientHello of TLS 1.3, with any further extensions.
func HelloTo(name string, extensions ...[]byte) []byte {
	versions := HelloExtension(43, Sized(1, Codes(tls.VersionTLS13)))
	algorithms := HelloExtension(13, Sized(2, Codes(0x0403, 0x0804)))
	usual := [][]byte{ServerName(name), ALPN("h2"), versions, algorithms}
	return ClientHello(Codes(0x1301, 0x1302, 0xc02f), append(usual, extensions...)...)
}

// ServerHello returns a handshake message without a record header. It chooses TLS 1.2, unless an extension says more.
func ServerHello(extensions ...[]byte) []byte {
	cipher, noCompression := Codes(0xc02f), []byte{0}
	return append([]byte{2}, Sized(3, helloStart(), cipher, noCompression, Sized(2, extensions...))...)
}

// Records puts a handshake message into TLS records, which begin at 0 and at the given offsets.
func Records(message []byte, cuts ...int) (b []byte) {
	from := 0
	for _, to := range append(cuts, len(message)) {
		b = append(b, 22, 3, 1) // a handshake record of TLS 1.0
		b = append(b, Sized(2, message[from:to])...)
		from = to
	}
	return b
}

// GoHello returns the ClientHello that crypto/tls sends in QUIC, with its post-quantum key.
func GoHello(name string) []byte {
	config := &tls.Config{ServerName: name, NextProtos: []string{"h3"}, MinVersion: tls.VersionTLS13}
	client := tls.QUICClient(&tls.QUICConfig{TLSConfig: config})
	defer func() { _ = client.Close() }()
	client.SetTransportParameters(nil)
	if err := client.Start(context.Background()); err != nil {
		panic(err)
	}
	return slices.Clone(client.NextEvent().Data)
}
