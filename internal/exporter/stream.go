package exporter

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"syscall"
	"time"

	"flowprobe/internal/host/sctp"
	"flowprobe/internal/ipfix"
)

// closingTime is how long a collector gets to end its side of a connection.
const closingTime = time.Second

// stream is a TCP, TLS or SCTP session (RFC 7011, 10.2, 10.4 and 11). Over SCTP
// each write is a message, and all go in order and reliably on stream 0.
type stream struct {
	*Exporter
	peer *peer
	conn net.Conn // peer, or TLS over it
	mux  ipfix.Mux
	err  error

	hungUp, closed chan struct{} // the collector has ended the session, and the connection
	why, closeErr  error         // for each of the two
}

func (e *Exporter) dialPeer(ctx context.Context) (*peer, error) {
	p := &peer{exporter: e, state: tcpState, ctx: ctx, progressAt: time.Now(), receipts: e.newReceipts()}
	if e.target.scheme == "sctp" {
		var err error
		p.TCPConn, err = sctp.Dial(ctx, e.target.addresses[0], e.target.timeout)
		p.state = sctpState
		return p, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", e.target.addresses[0])
	p.TCPConn, _ = conn.(*net.TCPConn)
	return p, err
}

func dialStream(ctx context.Context, e *Exporter) (connection, error) {
	began := time.Now()
	p, err := e.dialPeer(ctx)
	if err != nil {
		return nil, err
	}
	p.look()
	s := &stream{Exporter: e, peer: p, conn: p, hungUp: make(chan struct{}), closed: make(chan struct{})}
	var verdict time.Duration
	if cfg := e.target.tlsConfig(); cfg != nil {
		client := tls.Client(p, cfg)
		if err := client.HandshakeContext(ctx); err != nil {
			_ = p.Close()
			return nil, err
		}
		// In TLS 1.3 a server refuses our certificate only after the handshake.
		s.conn, verdict = client, 200*time.Millisecond
	}
	go s.listen()
	// A proxy without a back end hangs up at once, and would swallow what we send.
	s.check(verdict + 20*time.Millisecond + time.Since(began))
	if s.err != nil {
		s.close()
		return nil, s.err
	}
	s.mux = ipfix.Mux{MaxSize: cmp.Or(e.target.size, ipfix.MaxMessage), Withdraw: true, Emit: s.emit}
	e.unpacker.introduce(&s.mux, uint32(time.Now().Unix()))
	return s, nil
}

// listen reads until the collector hangs up. Under TLS, how the connection then ends is told apart.
func (s *stream) listen() {
	_, err := io.Copy(io.Discard, struct{ io.Reader }{s.conn})
	s.why = cmp.Or(err, errors.New("the collector closed the connection"))
	close(s.hungUp)
	_, s.closeErr = io.Copy(io.Discard, struct{ io.Reader }{s.peer})
	s.closeErr = errors.Join(err, s.closeErr)
	close(s.closed)
}

// happens waits up to d for an event.
func happens(event <-chan struct{}, d time.Duration) bool {
	if d > 0 {
		select {
		case <-event:
		case <-time.After(d):
		}
	}
	select {
	case <-event:
		return true
	default:
		return false
	}
}

// check waits up to d for the collector to hang up.
func (s *stream) check(d time.Duration) {
	if s.err == nil && happens(s.hungUp, d) {
		s.err = s.why
	}
}

func (s *stream) emit(message []byte) {
	s.check(0)
	if s.err != nil {
		return
	}
	if _, s.err = s.conn.Write(message); s.err == nil {
		s.sent(len(message))
	}
}

func (s *stream) deliver(ctx context.Context, messages []*queuedMessage) error {
	s.check(0)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	s.peer.begin(ctx)
	for _, m := range messages {
		s.unpacker.unpack(m, s.mux.Write)
		s.mux.Flush()
		if s.err != nil {
			break
		}
		s.peer.await(m)
		_, s.err = s.peer.attend(false)
	}
	for began := time.Now(); ; s.check(min(time.Millisecond+time.Since(began)/16, tick)) {
		waiting, err := s.peer.attend(false)
		s.err = cmp.Or(s.err, err)
		if !waiting || s.err != nil {
			return s.err
		}
	}
}

// close ends a good session in order. A broken one is reset, so that the kernel
// doesn't go on sending what will be sent again.
func (s *stream) close() receipts {
	defer func() { _ = s.peer.Close() }()
	s.check(0)
	if s.err == nil {
		s.finish()
	}
	hasQuit := s.err != nil && happens(s.hungUp, 0) && happens(s.closed, closingTime) && s.peer.hasQuit()
	if s.err != nil {
		_ = s.peer.SetLinger(0)
	}
	// A kernel resets a connection that is closed with data unread.
	isClosed := happens(s.closed, 0)
	wasReset := hasQuit || errors.Is(s.err, syscall.ECONNRESET) || isClosed && errors.Is(s.closeErr, syscall.ECONNRESET)
	if !wasReset && (isClosed && s.closeErr == nil && s.err == nil || !s.peer.isStalled()) {
		return receipts{}
	}
	s.peer.mu.Lock()
	defer s.peer.mu.Unlock()
	if wasReset {
		s.peer.receipts.cause = errors.New("the collector reset the connection")
	}
	return s.peer.receipts
}

// finish gives a collector that is behind the time to read on, and to close.
func (s *stream) finish() {
	ctx, cancel := context.WithTimeout(context.Background(), s.target.timeout)
	defer cancel()
	s.peer.begin(ctx)
	for s.err == nil && s.peer.isStalled() {
		s.check(tick / 10)
		if ctx.Err() != nil {
			s.err = s.target.stuck()
			s.update(func(status *Status) { status.Cause = s.err })
		}
	}
	if s.err != nil {
		return
	}
	if client, ok := s.conn.(*tls.Conn); ok {
		_ = client.CloseWrite() // listen hears of any fault
	}
	_ = s.peer.CloseWrite()
	if !happens(s.closed, closingTime) {
		slog.Warn("the collector has not closed its side of the connection: if it hangs, it has yet to read the last records", s.to())
	}
}
