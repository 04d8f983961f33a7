package collector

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

// maxHandshakes is how many may be under way on one listener. Any address can be
// forged, so they take no place of a session, and the oldest makes room.
const maxHandshakes = 256

// dtlsServer shares the datagrams of one socket out among handshakes and sessions.
type dtlsServer struct {
	*Collector
	listener *Listener
	socket   *net.UDPConn

	mu         sync.Mutex
	handshakes map[netip.AddrPort]*dtlsHandshake
	peers      map[netip.AddrPort]*dtlsPeer
	stopped    bool
}

type dtlsHandshake struct {
	pipe   *dtls.Pipe
	random string // of its ClientHello
	began  time.Time
}

func (c *Collector) newDTLSServer(l *Listener, socket *net.UDPConn) *dtlsServer {
	// With these, an answer can leave from the address that was asked.
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // one is of the other family
			if unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) != nil {
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
			}
		})
	}
	return &dtlsServer{Collector: c, listener: l, socket: socket, handshakes: map[netip.AddrPort]*dtlsHandshake{}, peers: map[netip.AddrPort]*dtlsPeer{}}
}

func (s *dtlsServer) serve(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = s.socket.SetReadDeadline(time.Now().Add(grace)) })()
	for buf, control := make([]byte, 1<<16), make([]byte, 128); ; {
		n, controlLength, _, from, err := s.socket.ReadMsgUDPAddrPort(buf, control)
		if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
			break
		} else if err == nil && s.allows(unmapped(from)) {
			s.route(ctx, buf[:n], control[:controlLength], from)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for _, p := range s.peers {
		p.pipe.End()
	}
}

// route lets a session go on until a new handshake from its address has
// succeeded (RFC 6347, 4.2.8).
func (s *dtlsServer) route(ctx context.Context, b, control []byte, to netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	from := unmapped(to)
	h, p := s.handshakes[from], s.peers[from]
	if random := dtls.HelloRandom(b); random != "" && (h == nil || h.random != random) && (p == nil || p.random != random) {
		h = s.beginHandshake(ctx, random, bytes.Clone(control), to)
	}
	switch isOpen := p != nil && !p.ended; {
	case !dtls.IsRecord(b):
		s.reject(Garbage, from, errors.New("it is not DTLS (export to dtls://, or listen on udp://)"))
	case len(b) > dtls.MaxDatagram:
		s.reject(OverLimit, from, fmt.Errorf("a datagram has %d bytes, and the limit for DTLS is %d", len(b), dtls.MaxDatagram))
	case h == nil && !isOpen && dtls.IsData(b):
		s.reject(NotAllowed, from, errors.New("it is of a DTLS session that has ended; the exporter is told so"))
		_, _, _ = s.socket.WriteMsgUDPAddrPort([]byte(dtls.Reset), control, to) // or else the next datagram is answered
	default:
		if h != nil {
			h.pipe.Put(b)
		}
		if isOpen && (h == nil || !dtls.IsPlaintext(b)) && !p.pipe.Put(b) {
			s.reject(OverLimit, from, errors.New("datagrams arrive faster than the disk stores them"))
		}
	}
}

// beginHandshake holds the lock.
func (s *dtlsServer) beginHandshake(ctx context.Context, random string, control []byte, to netip.AddrPort) *dtlsHandshake {
	from, oldest := unmapped(to), unmapped(to)
	if s.handshakes[from] == nil && len(s.handshakes) == maxHandshakes {
		oldest = slices.MinFunc(slices.Collect(maps.Keys(s.handshakes)), func(a, b netip.AddrPort) int { return s.handshakes[a].began.Compare(s.handshakes[b].began) })
	}
	if old := s.handshakes[oldest]; old != nil {
		old.pipe.End()
		delete(s.handshakes, oldest)
	}
	h := &dtlsHandshake{random: random, began: time.Now()}
	h.pipe = dtls.NewPipe(net.UDPAddrFromAddrPort(to), func(b []byte) error {
		_, _, err := s.socket.WriteMsgUDPAddrPort(b, control, to)
		return err
	})
	s.handshakes[from] = h
	s.running.Go(func() { s.shakeHands(ctx, h, from) })
	return h
}

func (s *dtlsServer) shakeHands(ctx context.Context, h *dtlsHandshake, from netip.AddrPort) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	cfg := s.listener.tls.Config()
	details := &manifest.Session{
		Transport: "dtls", Version: ipfix.Version, Exporter: from, Collector: unmapped(s.socket.LocalAddr().(*net.UDPAddr).AddrPort()),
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
	if conn != nil && (err != nil || s.stopped || !s.adopt(h, dtlsSession{conn, details})) {
		conn.Close()
	}
}
