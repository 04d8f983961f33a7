// Package exporter carries IPFIX messages to collectors.
package exporter

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
)

// UDP sends each message as one datagram (RFC 7011, 10.3).
type UDP struct{ conn net.Conn }

// MaxDatagram fits an Ethernet path under IPv6.
const MaxDatagram = 1500 - 40 - 8

// DialUDP connects to udp://host[:port].
func DialUDP(address string) (*UDP, error) {
	u, err := url.Parse(address)
	if err == nil && (u.Scheme != "udp" || u.Hostname() == "") {
		err = errors.New("want udp://HOST[:PORT]")
	}
	var conn net.Conn
	if err == nil {
		conn, err = net.Dial("udp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "4739")))
	}
	if err != nil {
		return nil, fmt.Errorf("export to %s: %w", address, err)
	}
	return &UDP{conn}, nil
}

// Send sends one message.
func (u *UDP) Send(message []byte) error {
	_, err := u.conn.Write(message)
	return err
}

// Close releases the socket.
func (u *UDP) Close() error { return u.conn.Close() }
