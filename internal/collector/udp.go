package collector

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/netflow"
)

// maxQueuedBytes is the most bytes of datagrams that wait for their sessions, on all UDP listeners together.
const maxQueuedBytes = 64 << 20

// unmapped turns an IPv4-mapped IPv6 address, as a dual-stack socket reports it, into the IPv4 address.
func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

func localAddress(socket *net.UDPConn) netip.AddrPort {
	return unmapped(socket.LocalAddr().(*net.UDPAddr).AddrPort())
}

// bindUDP binds the socket of a udp:// or dtls:// listener.
func (c *Collector) bindUDP(l *Listener) error {
	conn, err := net.ListenPacket(l.network(), l.address)
	if err != nil {
		return err
	}
	socket := conn.(*net.UDPConn)
	_ = socket.SetReadBuffer(16 << 20) // as far as net.core.rmem_max allows
	l.address = socket.LocalAddr().String()
	if l.transport.isSecure {
		c.addServer(socket, c.newDTLSServer(l, socket).serve)
	} else {
		server := &udpServer{Collector: c, socket: socket, sessions: map[udpKey]*udpSession{}}
		c.addServer(socket, server.serve)
	}
	return nil
}

// udpServer passes the datagrams of one socket to their sessions. The goroutine in serve owns it.
type udpServer struct {
	*Collector
	socket   *net.UDPConn
	sessions map[udpKey]*udpSession
}

// udpKey identifies a transport session on one socket.
type udpKey struct {
	from    netip.AddrPort // for NetFlow v9, which may use several ports, the first of them
	version uint8          // of IPFIX or NetFlow
}

// udpSession is the server's end of a session's goroutine.
type udpSession struct {
	inbox   chan []byte
	heardAt time.Time
}

// serve receives until stopGrace after ctx has ended, and then ends all sessions. It opens a session only for a
// sender whose datagram is a whole message.
func (s *udpServer) serve(ctx context.Context) {
	buf := make([]byte, 1<<16)
	var checkAt, stopAt time.Time
	var ports netflow.Ports
	for now := time.Now(); stopAt.IsZero() || now.Before(stopAt); now = time.Now() {
		if now.After(checkAt) {
			if ctx.Err() != nil && stopAt.IsZero() {
				stopAt = now.Add(stopGrace)
			}
			s.endSilentSessions(now.Add(-s.cfg.IdleTimeout))
			checkAt = now.Add(tick)
			_ = s.socket.SetReadDeadline(checkAt) // a closed socket fails below
		}
		n, from, err := s.socket.ReadFromUDPAddrPort(buf)
		from = unmapped(from)
		if err != nil || !s.allows(from) {
			continue
		}
		message := buf[:n]
		if netflow.Is(message) {
			err = netflow.Check(message)
		} else {
			message, err = ipfix.CheckMessage(message)
		}
		if err != nil {
			s.rejectMessage(from, buf[:n], err)
			continue
		}
		key := udpKey{from: ports.First(from, message), version: message[1]}
		if session := s.sessionFor(key); session != nil {
			s.enqueue(session, from, message)
		}
	}
	s.endSilentSessions(time.Now().Add(time.Hour)) // all of them
}

// sessionFor returns the session for key, and starts it if it is new. It returns nil if too many are open.
func (s *udpServer) sessionFor(key udpKey) *udpSession {
	if s.sessions[key] == nil && s.admit(key.from) {
		session := &udpSession{inbox: make(chan []byte, 4096)}
		s.sessions[key] = session
		peer := &manifest.Session{
			Transport: "udp", Version: key.version, Exporter: key.from, Collector: localAddress(s.socket),
		}
		s.running.Go(func() { s.runSession(peer, session.inbox) })
	}
	return s.sessions[key]
}

// enqueue gives a session a copy of a message. It never waits: a message without room is rejected.
func (s *udpServer) enqueue(session *udpSession, from netip.AddrPort, message []byte) {
	session.heardAt = time.Now()
	if len(session.inbox) == cap(session.inbox) || s.queuedBytes.Load() > maxQueuedBytes {
		s.reject(OverLimit, from, errQueueFull)
		return
	}
	s.queuedBytes.Add(int64(len(message)))
	session.inbox <- bytes.Clone(message)
}

// endSilentSessions ends the sessions that have sent nothing since the given time.
func (s *udpServer) endSilentSessions(since time.Time) {
	for key, session := range s.sessions {
		if session.heardAt.Before(since) {
			close(session.inbox)
			delete(s.sessions, key)
			s.openSessions.Add(-1)
		}
	}
}
