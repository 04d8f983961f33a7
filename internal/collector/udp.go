package collector

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/netflow"
)

const (
	// maxQueued is the most bytes of datagrams that wait for their sessions.
	maxQueued = 64 << 20
	// grace is how long what has arrived is still read when the collector stops.
	grace = 200 * time.Millisecond
)

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

func (c *Collector) bindUDP(l *Listener) error {
	socket, err := net.ListenPacket(l.network(), l.address)
	if err != nil {
		return err
	}
	conn := socket.(*net.UDPConn)
	_ = conn.SetReadBuffer(16 << 20) // as far as net.core.rmem_max allows
	l.address = conn.LocalAddr().String()
	serve := func(ctx context.Context) { c.serveUDP(ctx, conn) }
	if l.scheme == "dtls" {
		serve = c.newDTLSServer(l, conn).serve
	}
	c.sockets, c.serve = append(c.sockets, conn), append(c.serve, serve)
	return nil
}

type udpKey struct {
	from    netip.AddrPort
	version uint8
}

type udpSession struct {
	inbox chan []byte
	heard time.Time
}

// serveUDP opens a session only for a sender whose datagram is a whole message.
func (c *Collector) serveUDP(ctx context.Context, conn *net.UDPConn) {
	sessions, buf := map[udpKey]*udpSession{}, make([]byte, 1<<16)
	var checkAt, stopAt time.Time
	var ports netflow.Ports
	for now := time.Now(); stopAt.IsZero() || now.Before(stopAt); now = time.Now() {
		if now.After(checkAt) {
			if ctx.Err() != nil && stopAt.IsZero() {
				stopAt = now.Add(grace)
			}
			c.expire(sessions, now.Add(-c.cfg.IdleTimeout))
			checkAt = now.Add(tick)
			_ = conn.SetReadDeadline(checkAt) // a closed socket fails below
		}
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		from = unmapped(from)
		if err != nil || !c.allows(from) {
			continue
		}
		message := buf[:n]
		if netflow.Is(message) {
			err = netflow.Check(message)
		} else {
			message, err = ipfix.CheckMessage(message)
		}
		if err != nil {
			c.rejectMessage(from, buf[:n], err)
		} else if s := c.udpSession(sessions, udpKey{ports.First(from, message), message[1]}, conn); s != nil {
			c.enqueue(s, from, message)
		}
	}
	c.expire(sessions, time.Now().Add(time.Hour))
}

func (c *Collector) udpSession(sessions map[udpKey]*udpSession, key udpKey, conn *net.UDPConn) *udpSession {
	if sessions[key] == nil && c.admit(key.from) {
		s := &udpSession{inbox: make(chan []byte, 4096)}
		sessions[key] = s
		peer := manifest.Session{Transport: "udp", Version: key.version, Exporter: key.from, Collector: unmapped(conn.LocalAddr().(*net.UDPAddr).AddrPort())}
		c.running.Go(func() { c.store(&peer, s.inbox) })
	}
	return sessions[key]
}

func (c *Collector) enqueue(s *udpSession, from netip.AddrPort, message []byte) {
	s.heard = time.Now()
	if len(s.inbox) == cap(s.inbox) || c.queued.Load() > maxQueued {
		c.reject(OverLimit, from, errors.New("datagrams arrive faster than the disk stores them"))
		return
	}
	c.queued.Add(int64(len(message)))
	s.inbox <- bytes.Clone(message)
}

func (c *Collector) expire(sessions map[udpKey]*udpSession, silentSince time.Time) {
	for key, s := range sessions {
		if s.heard.Before(silentSince) {
			close(s.inbox)
			delete(sessions, key)
			c.sessions.Add(-1)
		}
	}
}
