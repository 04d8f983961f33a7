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

// renewalTime is how long a file stays open after a DTLS session has ended, for the exporter's next handshake.
const renewalTime = 2 * time.Second

// dtlsPeer is an exporter's address and port. As over UDP, these identify the transport session, which goes on
// through new handshakes for as long as the certificates stay the same.
type dtlsPeer struct {
	next chan dtlsSession // established sessions that the peer's goroutine has yet to read

	// These describe the latest DTLS session, and are guarded by the server's mutex.
	pipe   *dtls.Pipe
	random string // of its ClientHello
	ended  bool
}

// dtlsSession is an established DTLS session, with the addresses and certificates of its two ends.
type dtlsSession struct {
	*dtls.Conn
	details *manifest.Session
}

// hasCertificatesOf reports whether both ends have the same certificates as in other.
func (s dtlsSession) hasCertificatesOf(other *manifest.Session) bool {
	return bytes.Equal(s.details.ExporterCertificate, other.ExporterCertificate) &&
		bytes.Equal(s.details.CollectorCertificate, other.CollectorCertificate)
}

// adopt gives a new session to the goroutine of its peer, and ends the peer's previous session. It starts that
// goroutine for a new peer. It returns false if there is no room for the session. The caller holds the mutex.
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
	p.pipe = h.pipe
	p.random = h.random
	p.ended = false
	p.next <- session
	return true
}

// servePeer reads a peer's DTLS sessions in turn. Sessions with the same certificates form one transport session.
func (s *dtlsServer) servePeer(p *dtlsPeer, from netip.AddrPort) {
	defer s.openSessions.Add(-1)
	for session, ok := s.nextSession(p, from); ok; {
		details := session.details
		inbox := make(chan []byte, 64)
		var storing sync.WaitGroup
		storing.Go(func() { s.runSession(details, inbox) })
		for ok && session.hasCertificatesOf(details) {
			s.readSession(session, inbox)
			session, ok = s.nextSession(p, from)
		}
		close(inbox)
		storing.Wait()
	}
}

// nextSession waits for the peer's next session: for renewalTime, and for as long as a handshake is under way.
// If no session comes, or the server has stopped, it forgets the peer and returns false.
func (s *dtlsServer) nextSession(p *dtlsPeer, from netip.AddrPort) (dtlsSession, bool) {
	for began := time.Now(); ; time.Sleep(tick / 10) {
		s.mu.Lock()
		p.ended = len(p.next) == 0
		isTooLate := time.Since(began) > renewalTime && s.handshakes[from] == nil
		isOver := p.ended && (s.stopped || isTooLate)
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

// readSession passes the whole IPFIX messages of each DTLS record to inbox, until the session ends or is idle for
// too long. It then closes the session.
func (s *dtlsServer) readSession(session dtlsSession, inbox chan<- []byte) {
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
