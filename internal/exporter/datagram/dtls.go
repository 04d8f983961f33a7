package datagram

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
	"flowprobe/internal/transport/dtls"
)

// minSessionTime is the shortest time between two handshakes with a collector that works.
const minSessionTime = 2 * time.Second

// dtlsClient is a series of DTLS sessions on one UDP socket (RFC 7011, 11). A collector that has lost its keys may
// drop datagrams silently, so the session is renewed as often as the templates are repeated.
//
// The sending goroutine owns it. Two more goroutines read the socket and the session, and use only pipe and fail.
type dtlsClient struct {
	endpoint    *delivery.Endpoint
	socket      *net.UDPConn
	pipe        atomic.Pointer[dtls.Pipe] // of the latest handshake; nil after close
	conn        *dtls.Conn
	sessionTime time.Duration
	renewAt     time.Time

	broken    context.Context // ends with the first failure, which is its cause
	setBroken context.CancelCauseFunc
	brokenAt  atomic.Int64 // in nanoseconds since 1970; 0 until then

	// lag is the time from sending a datagram to hearing that the collector could not read it.
	lag      time.Duration
	receipts delivery.Receipts // positioned by the time of sending, in nanoseconds since 1970
}

// startDTLS performs the first handshake on socket. After an error the socket is closed.
func (d *dialer) startDTLS(ctx context.Context, socket *net.UDPConn, resendRoom int) (*dtlsClient, error) {
	c := &dtlsClient{endpoint: d.endpoint, socket: socket, sessionTime: max(d.refreshEvery, minSessionTime)}
	if d.resend {
		c.receipts.Room = resendRoom
	}
	c.broken, c.setBroken = context.WithCancelCause(context.Background())
	go c.readSocket()
	if err := c.handshake(ctx); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return c, nil
}

// err returns the failure that has broken the connection, or nil.
func (c *dtlsClient) err() error { return context.Cause(c.broken) }

// fail breaks the connection. Only the first cause is kept.
func (c *dtlsClient) fail(cause error) {
	c.brokenAt.CompareAndSwap(0, time.Now().UnixNano())
	c.setBroken(cause)
}

// readSocket passes datagrams on to the current session, until the socket is closed or the collector's host
// refuses a datagram.
func (c *dtlsClient) readSocket() {
	for buf := make([]byte, 1<<16); ; {
		n, err := c.socket.Read(buf)
		switch pipe := c.pipe.Load(); {
		case errors.Is(err, syscall.EMSGSIZE): // the path's MTU has shrunk
		case err != nil:
			c.fail(err)
			return
		case dtls.IsReset(buf[:n]):
			c.fail(errors.New("the collector has forgotten the session"))
		case pipe != nil:
			pipe.Put(buf[:n])
		}
	}
}

// readSession waits for a session to end. That breaks the connection, unless we have replaced or closed the session.
func (c *dtlsClient) readSession(conn *dtls.Conn, pipe *dtls.Pipe) {
	for buf := make([]byte, dtls.MaxDatagram); ; {
		if _, err := conn.Read(buf); err != nil {
			break
		}
	}
	if c.pipe.Load() == pipe {
		c.fail(errors.New("the collector closed the session"))
	}
}

func (c *dtlsClient) isRenewalDue() bool { return time.Now().After(c.renewAt) }

// handshake closes the current session, if there is any, and establishes a new session.
func (c *dtlsClient) handshake(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, c.endpoint.Timeout)
	defer cancel()
	defer context.AfterFunc(c.broken, cancel)()
	pipe := dtls.NewPipe(c.socket.RemoteAddr(), func(b []byte) error {
		_, err := c.socket.Write(b)
		return err
	})
	c.pipe.Store(pipe)
	if c.conn != nil {
		c.conn.Close()
	}
	began := time.Now()
	if c.conn, err = dtls.Client(ctx, pipe, c.endpoint.TLSConfig()); err != nil {
		c.fail(err)
		return c.err()
	}
	c.lag = 2*refusalDelay + time.Since(began)
	c.renewAt = time.Now().Add(c.sessionTime)
	go c.readSession(c.conn, pipe)
	return nil
}

// write sends a message, and fails only if the message is too long. A failure of the session shows in err.
func (c *dtlsClient) write(message []byte) error {
	if len(message) > dtls.MaxMessage {
		return fmt.Errorf("a record needs a message of %d bytes, and DTLS takes %d", len(message), dtls.MaxMessage)
	}
	if c.err() == nil {
		if err := c.conn.Write(message); err != nil && !errors.Is(err, syscall.EMSGSIZE) {
			c.fail(err)
		}
	}
	return nil
}

// noteSent keeps a receipt for a message whose records have been written, unless some of its flows were refused.
// It fails if the connection is broken, and the message must then stay in flight.
func (c *dtlsClient) noteSent(m *delivery.Message, refused flow.Tally) error {
	now := time.Now().UnixNano()
	workedUntil := cmp.Or(c.brokenAt.Load(), now)
	c.receipts.Confirm(workedUntil - int64(c.lag))
	err := c.err()
	if err == nil && refused.Records == 0 {
		c.receipts.Add(m, now)
	}
	return err
}

// close ends the session. If the connection broke, it returns the receipts from lag before that time on.
func (c *dtlsClient) close() delivery.Receipts {
	c.pipe.Store(nil)
	if c.conn != nil {
		c.conn.Close()
	}
	if c.err() == nil {
		return delivery.Receipts{}
	}
	c.receipts.Confirm(c.brokenAt.Load() - int64(c.lag))
	return c.receipts
}
