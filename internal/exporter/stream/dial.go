// Package stream exports IPFIX over TCP, TLS and SCTP (RFC 7011, 10.2, 10.4 and 11).
//
// IPFIX has no acknowledgements, so the package asks the kernel what the other end has received. A message is
// delivered once the collector's kernel has it. If the connection breaks, the messages that may still have been
// in that kernel's receive buffer become unconfirmed.
package stream

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/host/sctp"
	"flowprobe/internal/ipfix"
)

// protocol is what differs between TCP and SCTP.
type protocol struct {
	check func() error // fails if the kernel lacks the protocol
	dial  func(ctx context.Context, address string, timeout time.Duration) (*net.TCPConn, error)
	state func(fd int) (peerState, error)
}

var (
	tcpProtocol  = protocol{check: func() error { return nil }, dial: dialTCP, state: tcpState}
	sctpProtocol = protocol{check: sctp.Check, dial: sctp.Dial, state: sctpState}
)

func dialTCP(ctx context.Context, address string, _ time.Duration) (*net.TCPConn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// dialer implements delivery.Dialer.
type dialer struct {
	endpoint    *delivery.Endpoint
	protocol    protocol
	messageSize int
	resend      bool // keep delivered messages, to send them again if they become unconfirmed
}

// TCP reads the options of a tcp:// URL, and returns its Dialer.
func TCP(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer {
	return newDialer(to, options, tcpProtocol)
}

// TLS reads the options of a tls:// URL, and returns its Dialer. It sets to.TLS, which the caller must load.
func TLS(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer {
	to.TLS = options.TLS()
	return newDialer(to, options, tcpProtocol)
}

// SCTP reads the options of an sctp:// URL, and returns its Dialer. Each IPFIX message is an SCTP message, and
// all go in order and reliably on stream 0.
func SCTP(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer {
	return newDialer(to, options, sctpProtocol)
}

func newDialer(to *delivery.Endpoint, options *delivery.Options, p protocol) *dialer {
	d := &dialer{endpoint: to, protocol: p}
	d.messageSize = options.Number("size", ipfix.MaxMessage, delivery.MinMessageSize, delivery.MaxMessageSize)
	d.resend = options.Bool("resend")
	return d
}

func (d *dialer) Prepare() error { return d.protocol.check() }

// Dial waits a moment after it has connected, and fails if the collector hangs up meanwhile. A proxy without
// a back end does that, and would swallow what is sent.
func (d *dialer) Dial(ctx context.Context, source delivery.Source) (delivery.Connection, error) {
	began := time.Now()
	socket, err := d.protocol.dial(ctx, d.endpoint.Addresses[0], d.endpoint.Timeout)
	if err != nil {
		return nil, err
	}
	p := &peer{
		TCPConn: socket, endpoint: d.endpoint, queue: source.Queue, readState: d.protocol.state,
		ctx: ctx, progressAt: time.Now(),
	}
	if d.resend {
		p.receipts.Room = source.ResendRoom
	}
	p.poll()
	c := &connection{
		endpoint: d.endpoint, queue: source.Queue, unpacker: source.Unpacker, peer: p, conn: p,
		hungUp: make(chan struct{}), closed: make(chan struct{}),
	}
	hangUpWait := 20 * time.Millisecond
	if cfg := d.endpoint.TLSConfig(); cfg != nil {
		client := tls.Client(p, cfg)
		if err := client.HandshakeContext(ctx); err != nil {
			_ = p.Close()
			return nil, err
		}
		c.conn = client
		hangUpWait += 200 * time.Millisecond // in TLS 1.3, a server refuses our certificate after the handshake
	}
	go c.listen()
	c.checkHangUp(hangUpWait + time.Since(began))
	if c.err != nil {
		c.Close()
		return nil, c.err
	}
	c.mux = ipfix.Mux{MaxSize: d.messageSize, Withdraw: true, Emit: c.emit}
	c.unpacker.WriteOptions(&c.mux, uint32(time.Now().Unix()))
	return c, nil
}
