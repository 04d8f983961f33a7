package flowtest

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
	"testing"
	"time"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

// FreePort returns a loopback port that was unused a moment ago.
func FreePort(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	Must(t, l.Close())
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

// UDPCollector gathers the datagrams that reach a loopback port.
type UDPCollector struct {
	Conn   net.PacketConn
	Stream Buffer
}

// ListenUDP listens on a free port, in the namespace where listen runs a function.
func ListenUDP(t *testing.T, listen func(func() error) error) *UDPCollector {
	return ListenUDPAt(t, listen, "127.0.0.1:0")
}

// ListenUDPAt listens on an address.
func ListenUDPAt(t *testing.T, listen func(func() error) error, address string) *UDPCollector {
	var conn net.PacketConn
	Must(t, listen(func() (err error) {
		conn, err = net.ListenPacket("udp", address)
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.(*net.UDPConn).SetReadBuffer(16 << 20) // as far as the host allows
	c := &UDPCollector{Conn: conn}
	go func() {
		for buf := make([]byte, 1<<16); ; {
			n, _, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = c.Stream.Write(buf[:n])
		}
	}()
	return c
}

// Here listens in the test's own namespace.
func Here(f func() error) error { return f() }

// URL returns the collector's address.
func (c *UDPCollector) URL() string { return "udp://" + c.Conn.LocalAddr().String() }

// Await returns the flow records, once n have come.
func (c *UDPCollector) Await(t *testing.T, n int) []Record {
	t.Helper()
	return await(t, n, func() []string { return []string{c.Stream.String()} })
}

// TCPCollector keeps what each connection brings.
type TCPCollector struct {
	listener net.Listener
	mu       sync.Mutex
	conns    []net.Conn
	streams  []*Buffer
}

// ListenTCP accepts connections. Unless reads is set, it never reads them.
func ListenTCP(t *testing.T, listen func(func() error) error, address string, reads bool) *TCPCollector {
	c := &TCPCollector{}
	Must(t, listen(func() (err error) {
		c.listener, err = net.Listen("tcp", address)
		return err
	}))
	t.Cleanup(c.Stop)
	go func() {
		for {
			conn, err := c.listener.Accept()
			if err != nil {
				return
			}
			stream := &Buffer{}
			c.mu.Lock()
			c.conns, c.streams = append(c.conns, conn), append(c.streams, stream)
			c.mu.Unlock()
			if reads {
				go func() { _, _ = io.Copy(stream, conn); _ = conn.Close() }()
			}
		}
	}()
	return c
}

// URL returns the collector's address.
func (c *TCPCollector) URL() string { return "tcp://" + c.listener.Addr().String() }

// Stop closes the listener and all connections.
func (c *TCPCollector) Stop() {
	_ = c.listener.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.conns {
		_ = conn.Close()
	}
}

// Streams returns what each connection has brought so far.
func (c *TCPCollector) Streams() (streams []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, stream := range c.streams {
		streams = append(streams, stream.String())
	}
	return streams
}

// Await returns the records of all connections once there are n. Each
// connection has to make sense on its own.
func (c *TCPCollector) Await(t *testing.T, n int) []Record {
	t.Helper()
	return await(t, n, c.Streams)
}

// await reads streams until they hold n flow records, and end with a whole message.
func await(t *testing.T, n int, streams func() []string) (records []Record) {
	t.Helper()
	Eventually(t, "the collector has the records", func() bool {
		time.Sleep(20 * time.Millisecond)
		records = nil
		for _, stream := range streams() {
			if !isWhole([]byte(stream)) {
				return false
			}
			records = append(records, Dump(t, Write(t, "stream.ipfix", []byte(stream)))...)
		}
		return len(records) >= n
	})
	return records
}

func isWhole(stream []byte) bool {
	for len(stream) > 0 {
		h, err := ipfix.ParseHeader(stream)
		if err != nil || h.Length > len(stream) {
			return false
		}
		stream = stream[h.Length:]
	}
	return true
}

// Dial connects to a test's own listener, and sends messages.
func Dial(t *testing.T, network, address string, messages ...[]byte) net.Conn {
	conn, err := net.Dial(network, address)
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	Send(t, conn, messages...)
	return conn
}

// Send writes each message.
func Send(t *testing.T, conn net.Conn, messages ...[]byte) {
	for _, m := range messages {
		_, err := conn.Write(m)
		Must(t, err)
	}
}

// MessageOf returns a message of domain 0 with sets that are given in hex.
func MessageOf(sequence uint32, sets string) []byte {
	m := append(make([]byte, ipfix.HeaderLength), Hex(sets)...)
	ipfix.Header{Length: len(m), ExportTime: 1, Sequence: sequence, Domain: 0}.Put(m)
	return m
}

// V9Packet returns a NetFlow packet with FlowSets that are given in hex. It is
// sent at 1700000000, 1,000 s after the boot.
func V9Packet(sequence uint32, sets string) []byte {
	return Hex(fmt.Sprintf("0009 0001 000f4240 6553f100 %08x 00000000 %s", sequence, sets))
}

// V5Packet returns one such with a flow of 10 packets and 5,000 octets, from 10 s before for 5 s.
func V5Packet(sampling uint16) []byte {
	return Hex(fmt.Sprintf("0005 0001 000f4240 6553f100 00000000 00000000 0000 %04x", sampling) +
		"c0000201 c6336402 00000000 0001 0002 0000000a 00001388 000f1b30 000f2eb8 9c40 01bb 00 1b 06 00 0000 0000 00 00 0000")
}
