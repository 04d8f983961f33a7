package collector

import (
	"bytes"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/transport/dtls"
)

// renewalTime is how long a file waits for its exporter's next handshake.
const renewalTime = 2 * time.Second

// dtlsPeer is an exporter's address and port. As over UDP, those make the transport
// session, which goes on through new handshakes with the same certificates.
type dtlsPeer struct {
	next chan dtlsSession
	// Of the latest handshake, under the server's lock:
	pipe   *dtls.Pipe
	random string
	ended  bool
}

type dtlsSession struct {
	*dtls.Conn
	details *manifest.Session
}

// adopt gives a new session to the goroutine of its peer, if there is room. It holds the lock.
func (s *dtlsServer) adopt(h *dtlsHandshake, session dtlsSession) bool {
	from := session.details.Exporter
	p := s.peers[from]
	switch {
	case p != nil && len(p.next) < cap(p.next):
		p.pipe.End()
	case p == nil && s.admit(from):
		p = &dtlsPeer{next: make(chan dtlsSession, 4)}
		s.peers[from] = p
		s.running.Go(func() { s.servePeer(p, from) })
	default:
		return false
	}
	p.pipe, p.random, p.ended = h.pipe, h.random, false
	p.next <- session
	return true
}

func (s *dtlsServer) servePeer(p *dtlsPeer, from netip.AddrPort) {
	defer s.sessions.Add(-1)
	for session, ok := s.nextSession(p, from); ok; {
		details, inbox := session.details, make(chan []byte, 64)
		var storing sync.WaitGroup
		storing.Go(func() { s.store(details, inbox) })
		for ok && bytes.Equal(session.details.ExporterCertificate, details.ExporterCertificate) && bytes.Equal(session.details.CollectorCertificate, details.CollectorCertificate) {
			s.read(session, inbox)
			session, ok = s.nextSession(p, from)
		}
		close(inbox)
		storing.Wait()
	}
}

// nextSession waits a moment for one, and otherwise forgets the peer.
func (s *dtlsServer) nextSession(p *dtlsPeer, from netip.AddrPort) (dtlsSession, bool) {
	for began := time.Now(); ; time.Sleep(tick / 10) {
		s.mu.Lock()
		p.ended = len(p.next) == 0
		isOver := p.ended && (s.stopped || time.Since(began) > renewalTime && s.handshakes[from] == nil)
		if isOver {
			delete(s.peers, from)
		}
		s.mu.Unlock()
		if isOver {
			return dtlsSession{}, false
		} else if len(p.next) > 0 {
			return <-p.next, true
		}
	}
}

// read passes on the whole messages of each record, until the session ends.
func (s *dtlsServer) read(session dtlsSession, inbox chan<- []byte) {
	defer session.Close()
	for buf := make([]byte, dtls.MaxDatagram); ; {
		session.SetReadDeadline(time.Now().Add(s.cfg.IdleTimeout))
		n, err := session.Read(buf)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			slog.Info("closing an idle connection", "from", session.details.Exporter)
		}
		if err != nil {
			return
		}
		for rest := buf[:n]; len(rest) > 0; {
			message, err := ipfix.CheckMessage(rest)
			if err != nil {
				s.rejectMessage(session.details.Exporter, rest, err)
				break
			}
			inbox <- bytes.Clone(message)
			rest = rest[len(message):]
		}
	}
}
