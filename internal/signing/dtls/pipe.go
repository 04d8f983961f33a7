package dtls

import (
	"errors"
	"net"
	"time"

	"github.com/pion/transport/v5/packetio"
)

// pipeSize is the most bytes that wait in a Pipe.
const pipeSize = 4 << 20

// Pipe is one peer's share of a UDP socket, for one handshake and its session.
// Whoever reads the socket puts the datagrams in.
type Pipe struct {
	peer  net.Addr
	send  func([]byte) error
	inbox *packetio.Buffer
}

// NewPipe returns a Pipe that answers through send.
func NewPipe(peer net.Addr, send func([]byte) error) *Pipe {
	p := &Pipe{peer, send, packetio.NewBuffer()}
	p.inbox.SetLimitSize(pipeSize)
	return p
}

// Put adds a datagram, and reports whether there was room.
func (p *Pipe) Put(datagram []byte) bool {
	_, err := p.inbox.Write(datagram, nil)
	return !errors.Is(err, packetio.ErrFull)
}

// End lets the reading end once it has had all that was put.
func (p *Pipe) End() { _ = p.inbox.Close() }

// packetConn is a Pipe as the library needs it.
type packetConn struct{ *Pipe }

func (c packetConn) ReadFrom(b []byte) (int, net.Addr, error) {
	n, _, err := c.inbox.Read(b, nil)
	return n, c.peer, err
}

func (c packetConn) WriteTo(b []byte, _ net.Addr) (int, error) { return len(b), c.send(b) }
func (c packetConn) Close() error                              { return c.inbox.Close() }
func (c packetConn) LocalAddr() net.Addr                       { return &net.UDPAddr{} }
func (c packetConn) SetDeadline(t time.Time) error             { return c.inbox.SetReadDeadline(t) }
func (c packetConn) SetReadDeadline(t time.Time) error         { return c.inbox.SetReadDeadline(t) }
func (packetConn) SetWriteDeadline(time.Time) error            { return nil }
