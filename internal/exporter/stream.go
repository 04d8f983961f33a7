package exporter

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/ipfix"
)

// counted is a TCP connection that knows how much of it the peer has taken.
type counted struct {
	*net.TCPConn
	written atomic.Int64 // TLS may also write while it reads
}

func (c *counted) Write(b []byte) (int, error) {
	n, err := c.TCPConn.Write(b)
	c.written.Add(int64(n))
	return n, err
}

// acknowledged returns how many bytes the peer's kernel has, or 0 if unknown.
func (c *counted) acknowledged() (n int64) {
	written := c.written.Load()
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if queued, err := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); err == nil {
				n = written - int64(queued)
			}
		})
	}
	return n
}

// stream is a TCP or TLS session (RFC 7011, 10.4 and 11). IPFIX has no
// acknowledgements, so a message is done when TCP has acknowledged it.
type stream struct {
	*Exporter
	tcp   *counted
	conn  net.Conn // tcp, or TLS over it
	mux   ipfix.Mux
	ended chan error // receives why the collector hung up
	err   error
}

func dialStream(ctx context.Context, e *Exporter) (connection, error) {
	began := time.Now()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", e.target.addresses[0])
	if err != nil {
		return nil, err
	}
	s := &stream{Exporter: e, tcp: &counted{TCPConn: conn.(*net.TCPConn)}, ended: make(chan error, 1)}
	s.conn = s.tcp
	var verdict time.Duration
	if cfg := e.target.tls.Config(); cfg != nil {
		host, _, _ := net.SplitHostPort(e.target.addresses[0]) // it was joined by us
		cfg.ServerName = cmp.Or(cfg.ServerName, host)
		client := tls.Client(s.tcp, cfg)
		if err := client.HandshakeContext(ctx); err != nil {
			_ = conn.Close()
			return nil, err
		}
		// In TLS 1.3 a server refuses our certificate only after the handshake.
		s.conn, verdict = client, 200*time.Millisecond
	}
	go func() {
		_, err := io.Copy(io.Discard, struct{ io.Reader }{s.conn})
		s.ended <- cmp.Or(err, errors.New("the collector closed the connection"))
	}()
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

// check waits up to d for the collector to hang up.
func (s *stream) check(d time.Duration) {
	if len(s.ended) == 0 && d == 0 {
		return
	}
	select {
	case err := <-s.ended:
		s.err = cmp.Or(s.err, err)
	case <-time.After(max(d, time.Millisecond)):
	}
}

func (s *stream) stuck() error {
	return fmt.Errorf("the collector has taken nothing for %v", s.target.timeout)
}

func (s *stream) emit(message []byte) {
	s.check(0)
	if s.err != nil {
		return
	}
	_ = s.conn.SetWriteDeadline(time.Now().Add(s.target.timeout)) // a closed connection fails below
	_, s.err = s.conn.Write(message)
	if s.err == nil {
		s.sent(len(message))
	} else if errors.Is(s.err, os.ErrDeadlineExceeded) {
		s.err = s.stuck()
	}
}

func (s *stream) deliver(ctx context.Context, messages []queuedMessage) (done int, _ error) {
	acknowledged, progressAt := s.tcp.acknowledged(), time.Now()
	defer context.AfterFunc(ctx, func() { _ = s.conn.SetWriteDeadline(time.Now()) })()
	var ends []int64
	for _, p := range messages {
		s.unpacker.unpack(p, s.mux.Write)
		s.mux.Flush()
		if s.err != nil || ctx.Err() != nil {
			break
		}
		ends = append(ends, s.tcp.written.Load())
	}
	s.check(0)
	for ; ; s.check(time.Millisecond) {
		if n := s.tcp.acknowledged(); n > acknowledged {
			acknowledged, progressAt = n, time.Now()
			s.progress()
		}
		for done < len(ends) && ends[done] <= acknowledged {
			done++
		}
		if done < len(messages) && time.Since(progressAt) > s.target.timeout {
			s.err = cmp.Or(s.err, s.stuck())
		}
		if done < len(messages) {
			s.err = cmp.Or(s.err, ctx.Err())
		}
		if done == len(messages) || s.err != nil {
			return done, s.err
		}
	}
}

// close ends a good session in order. A broken one is reset, so that the kernel
// doesn't go on sending what will be sent again.
func (s *stream) close() {
	if s.err != nil {
		_ = s.tcp.SetLinger(0)
		_ = s.tcp.Close()
		return
	}
	_ = s.conn.SetWriteDeadline(time.Now().Add(time.Second))
	if half, ok := s.conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		s.check(time.Second)
	}
	_ = s.tcp.Close()
}
