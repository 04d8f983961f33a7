package traffic

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"slices"
)

// Codes returns numbers in two octets each.
func Codes(codes ...uint16) (b []byte) {
	for _, code := range codes {
		b = binary.BigEndian.AppendUint16(b, code)
	}
	return b
}

// Sized puts the length of some bytes before them, in so many octets.
func Sized(octets int, parts ...[]byte) []byte {
	content := slices.Concat(parts...)
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(content)))[4-octets:], content...)
}

// HelloExtension is one of a hello.
func HelloExtension(typ uint16, content ...[]byte) []byte {
	return append(Codes(typ), Sized(2, content...)...)
}

// ServerName is the extension that names the server.
func ServerName(name string) []byte {
	return HelloExtension(0, Sized(2, []byte{0}, Sized(2, []byte(name))))
}

// ALPN is the extension that lists protocols.
func ALPN(protocols ...string) []byte {
	var list []byte
	for _, p := range protocols {
		list = append(list, Sized(1, []byte(p))...)
	}
	return HelloExtension(16, Sized(2, list))
}

// ClientHello returns the message, which says that it is of TLS 1.2.
func ClientHello(ciphers []byte, extensions ...[]byte) []byte {
	return append([]byte{1}, Sized(3, Codes(tls.VersionTLS12), make([]byte, 32+1), Sized(2, ciphers), []byte{1, 0}, Sized(2, extensions...))...)
}

// HelloTo returns a small ClientHello of TLS 1.3, with any further extensions.
func HelloTo(name string, extensions ...[]byte) []byte {
	usual := [][]byte{ServerName(name), ALPN("h2"), HelloExtension(43, Sized(1, Codes(tls.VersionTLS13))), HelloExtension(13, Sized(2, Codes(0x0403, 0x0804)))}
	return ClientHello(Codes(0x1301, 0x1302, 0xc02f), append(usual, extensions...)...)
}

// ServerHello returns the message, which says that it is of TLS 1.2.
func ServerHello(extensions ...[]byte) []byte {
	return append([]byte{2}, Sized(3, Codes(tls.VersionTLS12), make([]byte, 32+1), Codes(0xc02f), []byte{0}, Sized(2, extensions...))...)
}

// Records puts a handshake message into TLS records, which begin at 0 and at the given offsets.
func Records(message []byte, cuts ...int) (b []byte) {
	from := 0
	for _, to := range append(cuts, len(message)) {
		b, from = append(append(b, 22, 3, 1), Sized(2, message[from:to])...), to
	}
	return b
}

// GoHello returns the ClientHello that crypto/tls sends in QUIC, with its post-quantum key.
func GoHello(name string) []byte {
	client := tls.QUICClient(&tls.QUICConfig{TLSConfig: &tls.Config{ServerName: name, NextProtos: []string{"h3"}, MinVersion: tls.VersionTLS13}})
	defer func() { _ = client.Close() }()
	client.SetTransportParameters(nil)
	if err := client.Start(context.Background()); err != nil {
		panic(err)
	}
	return slices.Clone(client.NextEvent().Data)
}
