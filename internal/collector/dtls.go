package collector

// This file routes the datagrams of a dtls:// listener, and performs its handshakes.

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/transport/dtls"
)

// maxHandshakes is how many handshakes may be under way on one listener. Since any source address can be forged,
// a handshake does not count as a session, and the oldest handshake is dropped to make room for a new one.
const maxHandshakes = 256

// dtlsServer shares the datagrams of one socket out among handshakes and sessions.
type dtlsServer struct {
	*Collector
	listener *Listener
	socket   *net.UDPConn

	mu         sync.Mutex // guards the fields below, whose keys are unmapped addresses
	handshakes map[netip.AddrPort]*dtlsHandshake
	peers      map[netip.AddrPort]*dtlsPeer
	stopped    bool // the socket is no longer read
}

// dtlsHandshake is a handshake that is under way, in a goroutine of its own.
type dtlsHandshake struct {
	pipe   *dtls.Pipe
	random string // of its ClientHello
	began  time.Time
}

func (c *Collector) newDTLSServer(l *Listener, socket *net.UDPConn) *dtlsServer {
	// Ask for each datagram's destination address, as a control message. Sending that message back with an answer
	// makes the answer leave from the same address, even if the socket is bound to a wildcard.
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) != nil { // an IPv4 socket
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
			}
		})
	}
	return &dtlsServer{
		Collector: c, listener: l, socket: socket,
		handshakes: map[netip.AddrPort]*dtlsHandshake{}, peers: map[netip.AddrPort]*dtlsPeer{},
	}
}

// serve receives until stopGrace after ctx has ended, and then ends all sessions.
func (s *dtlsServer) serve(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = s.socket.SetReadDeadline(time.Now().Add(stopGrace)) })()
	buf := make([]byte, 1<<16)
	control := make([]byte, 128)
	for {
		n, controlLength, _, sender, err := s.socket.ReadMsgUDPAddrPort(buf, control)
		if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
			break
		}
		if err == nil && s.allows(unmapped(sender)) {
			s.route(ctx, buf[:n], control[:controlLength], sender)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for _, p := range s.peers {
		p.pipe.End()
	}
}

// route passes a datagram to its sender's handshake, session, or both. A session goes on until a new handshake from
// its address has succeeded (RFC 6347, 4.2.8). replyTo is the sender's address as the socket reported it.
func (s *dtlsServer) route(ctx context.Context, datagram, control []byte, replyTo netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	from := unmapped(replyTo)
	h := s.handshakes[from]
	p := s.peers[from]
	if random := dtls.HelloRandom(datagram); random != "" {
		isRepeated := h != nil && h.random == random || p != nil && p.random == random
		if !isRepeated {
			h = s.beginHandshake(ctx, random, bytes.Clone(control), replyTo)
		}
	}
	hasSession := p != nil && !p.ended
	switch size := len(datagram); {
	case !dtls.IsRecord(datagram):
		s.reject(Malformed, from, errors.New("it is not DTLS (export to dtls://, or listen on udp://)"))
	case size > dtls.MaxDatagram:
		err := fmt.Errorf("a datagram has %d bytes, and the limit for DTLS is %d", size, dtls.MaxDatagram)
		s.reject(OverLimit, from, err)
	case h == nil && !hasSession && dtls.IsData(datagram):
		s.reject(NotAllowed, from, errors.New("it is of a DTLS session that has ended; the exporter is told so"))
		// If this fails, the exporter's next datagram is answered.
		_, _, _ = s.socket.WriteMsgUDPAddrPort([]byte(dtls.Reset), control, replyTo)
	default:
		// During a handshake, only the keys can tell whom an encrypted record is for, so both get it.
		if h != nil {
			h.pipe.Put(datagram)
		}
		isForSession := hasSession && (h == nil || !dtls.IsPlaintext(datagram))
		if isForSession && !p.pipe.Put(datagram) {
			s.reject(OverLimit, from, errQueueFull)
		}
	}
}

// beginHandshake starts a handshake, in place of any other from the same address. The caller holds the mutex.
func (s *dtlsServer) beginHandshake(
	ctx context.Context, random string, control []byte, replyTo netip.AddrPort,
) *dtlsHandshake {
	from := unmapped(replyTo)
	evicted := from
	if s.handshakes[from] == nil && len(s.handshakes) == maxHandshakes {
		byStart := func(a, b netip.AddrPort) int { return s.handshakes[a].began.Compare(s.handshakes[b].began) }
		evicted = slices.MinFunc(slices.Collect(maps.Keys(s.handshakes)), byStart)
	}
	if old := s.handshakes[evicted]; old != nil {
		old.pipe.End()
		delete(s.handshakes, evicted)
	}
	h := &dtlsHandshake{random: random, began: time.Now()}
	h.pipe = dtls.NewPipe(net.UDPAddrFromAddrPort(replyTo), func(b []byte) error {
		_, _, err := s.socket.WriteMsgUDPAddrPort(b, control, replyTo)
		return err
	})
	s.handshakes[from] = h
	s.running.Go(func() { s.runHandshake(ctx, h, from) })
	return h
}

// runHandshake completes a handshake, and gives the new session to the peer's goroutine.
func (s *dtlsServer) runHandshake(ctx context.Context, h *dtlsHandshake, from netip.AddrPort) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	cfg := s.listener.tls.Config()
	details := &manifest.Session{
		Transport: "dtls", Version: ipfix.Version, Exporter: from, Collector: localAddress(s.socket),
		CollectorCertificate: cfg.Certificates[0].Certificate[0],
	}
	conn, err := dtls.Server(ctx, h.pipe, cfg, s.listener.checkName)
	if err == nil && conn.Peer != nil {
		details.ExporterCertificate = conn.Peer.Raw
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.handshakes[from] == h {
		delete(s.handshakes, from)
	}
	if err = cmp.Or(err, checkCertificateSizes(details)); err != nil {
		s.reject(NotAllowed, from, err)
	}
	isAdopted := err == nil && !s.stopped && s.adopt(h, dtlsSession{conn, details})
	if conn != nil && !isAdopted {
		conn.Close()
	}
}
