// Package datagram exports IPFIX over UDP and DTLS (RFC 7011, 10.3 and 11).
//
// Records are packed into datagrams that fit the path, and sent at a pace that a collector can follow. Templates
// and options records are repeated from time to time. A record counts as delivered once it is sent, unless the
// network refuses its datagram.
package datagram

import (
	"context"
	"errors"
	"net"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/transport/dtls"
)

// dialer implements delivery.Dialer. It uses DTLS if the endpoint has TLS settings.
type dialer struct {
	endpoint    *delivery.Endpoint
	messageSize int  // 0 follows the path MTU
	rate        int  // datagrams a second, or unlimited or adaptiveRate
	resend      bool // keep delivered messages, to send them again if they become unconfirmed

	// Templates and options records are repeated after this time or this number of datagrams.
	refreshEvery    time.Duration
	refreshMessages int
}

// UDP reads the options of a udp:// URL, and returns its Dialer. It sets to.RateLimit.
func UDP(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer {
	return newDialer(to, options, delivery.MaxMessageSize)
}

// DTLS reads the options of a dtls:// URL, and returns its Dialer. It sets to.RateLimit, and to.TLS, which the
// caller must load.
func DTLS(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer {
	to.TLS = options.TLS()
	return newDialer(to, options, dtls.MaxMessage)
}

func newDialer(to *delivery.Endpoint, options *delivery.Options, maxMessageSize int) *dialer {
	d := &dialer{endpoint: to}
	d.refreshEvery = options.Duration("refresh", 30*time.Second)
	d.messageSize = options.Number("size", 0, delivery.MinMessageSize, maxMessageSize)
	d.resend = options.Bool("resend")
	d.rate = options.Number("rate", adaptiveRate, 0, 1e9)
	d.refreshMessages = options.Number("refresh-messages", 1000, 1, 1e9)
	to.RateLimit = max(d.rate, 0)
	return d
}

func (*dialer) Prepare() error { return nil }

func (d *dialer) Dial(ctx context.Context, source delivery.Source) (delivery.Connection, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "udp", d.endpoint.Addresses[0])
	if err != nil {
		return nil, err
	}
	c := &connection{dialer: d, queue: source.Queue, unpacker: source.Unpacker, socket: socket.(*net.UDPConn)}
	c.pacer = pacer{rate: d.rate, hasten: source.Queue.Hasten}
	if c.raw, err = c.socket.SyscallConn(); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	if d.endpoint.TLS != nil {
		if c.dtls, err = d.startDTLS(ctx, c.socket, source.ResendRoom); err != nil {
			return nil, err
		}
	}
	c.mux = ipfix.Mux{MaxSize: c.maxMessageSize(), Emit: c.emit}
	return c, nil
}
