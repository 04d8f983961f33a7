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
// The goroutine that reads the socket calls Put with the peer's datagrams. Any goroutine may use a Pipe.
type Pipe struct {
	peer  net.Addr
	send  func([]byte) error
	inbox *packetio.Buffer
}

// NewPipe returns a Pipe that sends its datagrams to peer by calling send.
func NewPipe(peer net.Addr, send func([]byte) error) *Pipe {
	p := &Pipe{peer, send, packetio.NewBuffer()}
	p.inbox.SetLimitSize(pipeSize)
	return p
}

// Put queues a copy of a datagram. It returns false if the datagram was dropped because the Pipe is full.
func (p *Pipe) Put(datagram []byte) bool {
	_, err := p.inbox.Write(datagram, nil)
	return !errors.Is(err, packetio.ErrFull)
}

// End closes the Pipe for input. The session reads the datagrams that are queued, and then ends.
func (p *Pipe) End() { _ = p.inbox.Close() }

// packetConn adapts a Pipe to the net.PacketConn that the library needs.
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
