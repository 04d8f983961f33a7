// Package dtls provides DTLS 1.2 sessions (RFC 6347) that are configured with a tls.Config.
//
// The caller owns and reads the UDP socket, and passes each peer's datagrams to a Pipe. Thus one socket can
// carry many sessions, and a session can be replaced without a change of ports.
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

// Conn is an established session. One goroutine may read while another writes. The caller of Client or
// Server closes it.
type Conn struct {
	conn *pion.Conn
	// Peer is the other end's certificate, if it was verified.
	Peer *x509.Certificate
}

// options returns the settings that clients and servers share. Once the library has verified the peer's
// certificate, it is stored in c.Peer and must also pass check.
func (c *Conn) options(cfg *tls.Config, check func(*x509.Certificate) error) []pion.Option {
	options := []pion.Option{
		pion.WithCipherSuites(
			pion.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, pion.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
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

// Client performs a handshake with a server, whose certificate must be valid for cfg.ServerName.
// The handshake fails when ctx ends.
func Client(ctx context.Context, p *Pipe, cfg *tls.Config) (_ *Conn, err error) {
	c := &Conn{}
	options := []pion.ClientOption{pion.WithRootCAs(cfg.RootCAs), pion.WithServerName(cfg.ServerName)}
	// The library leaves the name unchecked if it is an IP address.
	checkName := func(peer *x509.Certificate) error { return peer.VerifyHostname(cfg.ServerName) }
	for _, o := range c.options(cfg, checkName) {
		options = append(options, o)
	}
	if c.conn, err = pion.ClientWithOptions(packetConn{p}, p.peer, options...); err != nil {
		return nil, err
	}
	return c.handshake(ctx)
}

// Server performs a handshake with a client. If cfg.ClientCAs is set, it demands a certificate, which must
// also pass check. The handshake fails when ctx ends.
func Server(ctx context.Context, p *Pipe, cfg *tls.Config, check func(*x509.Certificate) error) (_ *Conn, err error) {
	c := &Conn{}
	var options []pion.ServerOption
	if cfg.ClientCAs != nil {
		options = append(options, pion.WithClientCAs(cfg.ClientCAs))
		options = append(options, pion.WithClientAuth(pion.RequireAndVerifyClientCert))
	}
	for _, o := range c.options(cfg, check) {
		options = append(options, o)
	}
	if c.conn, err = pion.ServerWithOptions(packetConn{p}, p.peer, options...); err != nil {
		return nil, err
	}
	return c.handshake(ctx)
}

// handshake returns c once the session is established. After an error, c is closed.
func (c *Conn) handshake(ctx context.Context) (*Conn, error) {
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

// Read copies the content of the next record to b, skipping damaged records. It fails with io.EOF once the
// session has ended, or with os.ErrDeadlineExceeded.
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

// SetReadDeadline makes Read fail with os.ErrDeadlineExceeded from time t on.
func (c *Conn) SetReadDeadline(t time.Time) { _ = c.conn.SetReadDeadline(t) }

// Write sends b, of at most MaxMessage bytes, as one record.
func (c *Conn) Write(b []byte) error {
	_, err := c.conn.Write(b)
	return err
}

// Close notifies the peer that the session ends, and closes the Pipe.
func (c *Conn) Close() { _ = c.conn.Close() }
