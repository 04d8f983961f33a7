package stream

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

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/ipfix"
)

// connection is a TCP, TLS or SCTP session. It implements delivery.Connection.
type connection struct {
	endpoint *delivery.Endpoint
	queue    delivery.Queue
	unpacker *delivery.Unpacker

	peer *peer
	conn net.Conn // peer itself, or TLS over peer
	mux  ipfix.Mux
	err  error // has broken the session; nothing more is written once it is set

	// The goroutine in listen sets each error before it closes the channel above it.
	hungUp    chan struct{} // the collector has ended the session
	hangUpErr error         // why; never nil
	closed    chan struct{} // the collector has also ended the connection, which under TLS comes later
	closeErr  error         // nil if both ended in order
}

// listen discards what the collector sends, until it has ended the session and then the connection.
func (c *connection) listen() {
	_, sessionErr := io.Copy(io.Discard, struct{ io.Reader }{c.conn})
	c.hangUpErr = cmp.Or(sessionErr, errors.New("the collector closed the connection"))
	close(c.hungUp)
	_, socketErr := io.Copy(io.Discard, struct{ io.Reader }{c.peer})
	c.closeErr = errors.Join(sessionErr, socketErr)
	close(c.closed)
}

// checkHangUp sets c.err if the collector has hung up, or does so within limit.
func (c *connection) checkHangUp(limit time.Duration) {
	if c.err == nil && delivery.Await(c.hungUp, limit) {
		c.err = c.hangUpErr
	}
}

// emit writes a message that the Mux has packed, unless the session is broken.
func (c *connection) emit(message []byte) {
	c.checkHangUp(0)
	if c.err != nil {
		return
	}
	if _, c.err = c.conn.Write(message); c.err == nil {
		c.queue.Sent(len(message))
	}
}

// Deliver writes the messages, and returns when the collector's kernel has acknowledged all of them.
func (c *connection) Deliver(ctx context.Context, messages []*delivery.Message) error {
	c.checkHangUp(0)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	c.peer.begin(ctx)
	for _, m := range messages {
		c.unpacker.Unpack(m, c.mux.Write)
		c.mux.Flush()
		if c.err != nil {
			break
		}
		c.peer.noteWritten(m)
		_, c.err = c.peer.reportAcked(false)
	}
	for began := time.Now(); ; {
		isWaiting, err := c.peer.reportAcked(false)
		c.err = cmp.Or(c.err, err)
		if !isWaiting || c.err != nil {
			return c.err
		}
		pause := min(time.Millisecond+time.Since(began)/16, delivery.Tick) // the longer the wait, the rarer the polls
		c.checkHangUp(pause)
	}
}

// Close ends a good session in order. It resets a broken connection, so that the kernel does not go on sending
// what the next connection will send again.
func (c *connection) Close() delivery.Receipts {
	defer func() { _ = c.peer.Close() }()
	c.checkHangUp(0)
	if c.err == nil {
		c.shutDown()
	}
	resetAfterFIN := c.err != nil && delivery.Await(c.hungUp, 0) &&
		delivery.Await(c.closed, delivery.CloseTimeout) && c.peer.wasResetAfterFIN()
	if c.err != nil {
		_ = c.peer.SetLinger(0)
	}
	// A kernel resets a connection that is closed with data unread, so a reset means that data may be lost.
	isClosed := delivery.Await(c.closed, 0)
	wasReset := resetAfterFIN || errors.Is(c.err, syscall.ECONNRESET) ||
		isClosed && errors.Is(c.closeErr, syscall.ECONNRESET)
	endedInOrder := isClosed && c.closeErr == nil && c.err == nil
	if !wasReset && (endedInOrder || !c.peer.isStalled()) {
		return delivery.Receipts{}
	}
	receipts := c.peer.unconfirmed()
	if wasReset {
		receipts.Cause = errors.New("the collector reset the connection")
	}
	return receipts
}

// shutDown gives a collector that is behind the time to read on. It then closes our side of the connection, and
// waits for the collector to close its side. It sets c.err if the collector stays stalled or hangs up first.
func (c *connection) shutDown() {
	ctx, cancel := context.WithTimeout(context.Background(), c.endpoint.Timeout)
	defer cancel()
	c.peer.begin(ctx)
	for c.err == nil && c.peer.isStalled() {
		c.checkHangUp(delivery.Tick / 10)
		if ctx.Err() != nil {
			c.err = c.endpoint.StallError()
			c.queue.SetCause(c.err)
		}
	}
	if c.err != nil {
		return
	}
	if client, ok := c.conn.(*tls.Conn); ok {
		_ = client.CloseWrite() // listen sees any fault
	}
	_ = c.peer.CloseWrite()
	if !delivery.Await(c.closed, delivery.CloseTimeout) {
		slog.Warn("the collector has not closed its side of the connection: "+
			"if it hangs, it has yet to read the last records", c.endpoint.LogAttr())
	}
}
