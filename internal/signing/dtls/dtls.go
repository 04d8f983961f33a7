// Package dtls is DTLS 1.2 (RFC 6347) on a socket that its user reads, by the
// settings of package tls.
package dtls

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"os"
	"time"

	pion "github.com/pion/dtls/v3"
	"github.com/pion/logging"
)

const (
	// Overhead is what a record adds to its content: a header, a nonce and a tag.
	Overhead = recordHeader + 8 + 16
	// MaxDatagram is the longest that the library reads.
	MaxDatagram = 8192
	// MaxMessage is the longest content of a record.
	MaxMessage = MaxDatagram - Overhead

	recordHeader = 13
	// The types of record.
	changeCipher, handshake, applicationData = 20, 22, 23
)

// IsPlain reports whether a datagram starts with a record from before the keys.
func IsPlain(b []byte) bool { return IsRecord(b) && b[3]|b[4] == 0 }

// IsRecord reports whether a datagram is of DTLS at all.
func IsRecord(b []byte) bool {
	return len(b) > recordHeader && b[0] >= changeCipher && b[0] <= applicationData && b[1] == 0xfe
}

// IsData reports whether a datagram starts with application data.
func IsData(b []byte) bool { return IsRecord(b) && b[0] == applicationData }

// Hello returns the random number of a ClientHello that starts a datagram, or "".
func Hello(b []byte) string {
	const clientHello, offsetAt, randomAt = 1, recordHeader + 6, recordHeader + 12 + 2
	if !IsPlain(b) || b[0] != handshake || len(b) < randomAt+32 || b[recordHeader] != clientHello || string(b[offsetAt:][:3]) != "\x00\x00\x00" {
		return ""
	}
	return string(b[randomAt:][:32])
}

// Reset answers data for which there are no keys: the alert bad_record_mac, in
// the clear. It is shorter than any such data, and all it can cause is a handshake.
const Reset = "\x15\xfe\xfd\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x02\x14"

// IsReset reports whether a datagram is Reset.
func IsReset(b []byte) bool { return string(b) == Reset }

// Conn is a session. One goroutine may read while another writes.
type Conn struct {
	conn *pion.Conn
	// Peer is the other end's certificate, if it was verified.
	Peer *x509.Certificate
}

// options returns what both ends share. The verified certificate must also pass check.
func (c *Conn) options(cfg *tls.Config, check func(*x509.Certificate) error) []pion.Option {
	options := []pion.Option{
		pion.WithCipherSuites(pion.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, pion.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
			pion.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, pion.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
		pion.WithFlightInterval(250 * time.Millisecond),
		pion.WithLoggerFactory(&logging.DefaultLoggerFactory{Writer: io.Discard}),
		pion.WithVerifyPeerCertificate(func(_ [][]byte, chains [][]*x509.Certificate) error {
			if len(chains) == 0 {
				return nil
			}
			c.Peer = chains[0][0]
			return check(c.Peer)
		}),
	}
	if len(cfg.Certificates) > 0 {
		options = append(options, pion.WithCertificates(cfg.Certificates...))
	}
	return options
}

// Client shakes hands with a server, which must be cfg.ServerName.
func Client(ctx context.Context, p *Pipe, cfg *tls.Config) (_ *Conn, err error) {
	c := &Conn{}
	options := []pion.ClientOption{pion.WithRootCAs(cfg.RootCAs), pion.WithServerName(cfg.ServerName)}
	// The library leaves the name unchecked if it is an address.
	for _, o := range c.options(cfg, func(peer *x509.Certificate) error { return peer.VerifyHostname(cfg.ServerName) }) {
		options = append(options, o)
	}
	if c.conn, err = pion.ClientWithOptions(packetConn{p}, p.peer, options...); err != nil {
		return nil, err
	}
	return c.shakeHands(ctx)
}

// Server shakes hands with a client. With cfg.ClientCAs it demands a certificate, which must pass check.
func Server(ctx context.Context, p *Pipe, cfg *tls.Config, check func(*x509.Certificate) error) (_ *Conn, err error) {
	c := &Conn{}
	var options []pion.ServerOption
	if cfg.ClientCAs != nil {
		options = append(options, pion.WithClientCAs(cfg.ClientCAs), pion.WithClientAuth(pion.RequireAndVerifyClientCert))
	}
	for _, o := range c.options(cfg, check) {
		options = append(options, o)
	}
	if c.conn, err = pion.ServerWithOptions(packetConn{p}, p.peer, options...); err != nil {
		return nil, err
	}
	return c.shakeHands(ctx)
}

func (c *Conn) shakeHands(ctx context.Context) (*Conn, error) {
	err := c.conn.HandshakeContext(ctx)
	if err == nil {
		return c, nil
	}
	c.Close()
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, errors.New("the DTLS handshake got no answer in time")
	}
	return nil, err
}

// Read returns the content of one record. It passes over those that are damaged.
func (c *Conn) Read(b []byte) (int, error) {
	for {
		n, err := c.conn.Read(b)
		if errors.Is(err, context.DeadlineExceeded) {
			return 0, os.ErrDeadlineExceeded
		} else if err == nil || errors.Is(err, io.EOF) {
			return n, err
		}
	}
}

// SetReadDeadline makes Read fail with os.ErrDeadlineExceeded at that time.
func (c *Conn) SetReadDeadline(t time.Time) { _ = c.conn.SetReadDeadline(t) }

// Write sends a record.
func (c *Conn) Write(b []byte) error {
	_, err := c.conn.Write(b)
	return err
}

// Close tells the other end, and closes the Pipe.
func (c *Conn) Close() { _ = c.conn.Close() }
