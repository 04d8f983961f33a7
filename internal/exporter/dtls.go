package exporter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/transport/dtls"
)

// leastSession is the shortest time between two handshakes with a collector that works.
const leastSession = 2 * time.Second

// secure is DTLS on a UDP socket (RFC 7011, 11). A collector that has lost its
// keys drops what comes without a word, so they are renewed with each refresh of
// the templates. Its methods sent and close take nil for none.
type secure struct {
	*Exporter
	socket  *net.UDPConn
	pipe    atomic.Pointer[dtls.Pipe] // of the latest handshake
	conn    *dtls.Conn
	renewAt time.Time

	broken   context.Context // its cause ends the connection
	fail     context.CancelCauseFunc
	brokenAt atomic.Int64
	lag      time.Duration // from sending a datagram to hearing that it was in vain
	receipts receipts
}

func dialDTLS(ctx context.Context, e *Exporter, socket *net.UDPConn) (*secure, error) {
	s := &secure{Exporter: e, socket: socket, receipts: e.newReceipts()}
	s.broken, s.fail = context.WithCancelCause(context.Background())
	go s.listen()
	if err := s.renew(ctx); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return s, nil
}

func (s *secure) err() error { return context.Cause(s.broken) }

func (s *secure) end(cause error) {
	s.brokenAt.CompareAndSwap(0, time.Now().UnixNano())
	s.fail(cause)
}

// listen passes on what comes, until the socket is closed or the collector's host refuses.
func (s *secure) listen() {
	for buf := make([]byte, 1<<16); ; {
		n, err := s.socket.Read(buf)
		switch pipe := s.pipe.Load(); {
		case errors.Is(err, syscall.EMSGSIZE): // the path's MTU has shrunk
		case err != nil:
			s.end(err)
			return
		case dtls.IsReset(buf[:n]):
			s.end(errors.New("the collector has forgotten the session"))
		case pipe != nil:
			pipe.Put(buf[:n])
		}
	}
}

func (s *secure) isDue() bool { return time.Now().After(s.renewAt) }

// renew ends any session, and shakes hands.
func (s *secure) renew(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, s.target.timeout)
	defer cancel()
	defer context.AfterFunc(s.broken, cancel)()
	pipe := dtls.NewPipe(s.socket.RemoteAddr(), func(b []byte) error {
		_, err := s.socket.Write(b)
		return err
	})
	s.pipe.Store(pipe)
	if s.conn != nil {
		s.conn.Close()
	}
	began := time.Now()
	if s.conn, err = dtls.Client(ctx, pipe, s.target.tlsConfig()); err != nil {
		s.end(err)
		return s.err()
	}
	s.lag, s.renewAt = 2*refusalDelay+time.Since(began), time.Now().Add(max(s.target.refresh, leastSession))
	go func(conn *dtls.Conn) {
		for buf := make([]byte, dtls.MaxDatagram); ; {
			if _, err := conn.Read(buf); err != nil {
				break
			}
		}
		if s.pipe.Load() == pipe {
			s.end(errors.New("the collector closed the session"))
		}
	}(s.conn)
	return nil
}

// write fails only for a fault of the message. One of the session is for sent to tell.
func (s *secure) write(message []byte) error {
	if len(message) > dtls.MaxMessage {
		return fmt.Errorf("a record needs a message of %d bytes, and DTLS takes %d", len(message), dtls.MaxMessage)
	}
	if s.err() == nil {
		if err := s.conn.Write(message); err != nil && !errors.Is(err, syscall.EMSGSIZE) {
			s.end(err)
		}
	}
	return nil
}

// sent notes that a message has left, but for some refused flows, unless the session has ended.
func (s *secure) sent(m *queuedMessage, refused flow.Tally) error {
	if s == nil {
		return nil
	}
	now := time.Now()
	s.receipts.confirm(cmp.Or(s.brokenAt.Load(), now.UnixNano()) - int64(s.lag))
	err := s.err()
	if err == nil && refused.Records == 0 {
		s.receipts.add(m, now.UnixNano())
	}
	return err
}

func (s *secure) close() receipts {
	if s == nil {
		return receipts{}
	}
	s.pipe.Store(nil)
	if s.conn != nil {
		s.conn.Close()
	}
	if s.err() == nil {
		return receipts{}
	}
	s.receipts.confirm(s.brokenAt.Load() - int64(s.lag))
	return s.receipts
}
