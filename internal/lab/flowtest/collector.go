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

// UDPCollector gathers the datagrams that reach a port. Its socket is closed when the test ends.
type UDPCollector struct {
	Conn   net.PacketConn
	Stream Buffer // the datagrams, concatenated in order of arrival
}

// ListenUDP starts a collector on a free loopback port. The function listen chooses the network namespace: pass Here
// or the Do method of a netlab.Host.
func ListenUDP(t *testing.T, listen func(func() error) error) *UDPCollector {
	return ListenUDPAt(t, listen, "127.0.0.1:0")
}

// ListenUDPAt is ListenUDP for a given address.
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

// InOwnNamespace runs f in the test's own network namespace. It is an argument for ListenUDP and ListenTCP.
func InOwnNamespace(f func() error) error { return f() }

// URL returns the value for --export that reaches the collector.
func (c *UDPCollector) URL() string { return "udp://" + c.Conn.LocalAddr().String() }

// Await waits until at least n flow records have arrived, and returns all that have.
func (c *UDPCollector) Await(t *testing.T, n int) []Record {
	t.Helper()
	return await(t, n, func() []string { return []string{c.Stream.String()} })
}

// TCPCollector keeps the bytes of each connection apart. It is safe for concurrent use, and stops when the test ends.
type TCPCollector struct {
	listener net.Listener
	mu       sync.Mutex // guards conns and streams
	conns    []net.Conn
	streams  []*Buffer // what conns[i] has delivered
}

// ListenTCP starts a collector, in the namespace that listen chooses as for ListenUDP. Unless reads is set, it accepts
// connections but never reads them, like a collector that hangs.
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
			c.conns = append(c.conns, conn)
			c.streams = append(c.streams, stream)
			c.mu.Unlock()
			if reads {
				go func() {
					_, _ = io.Copy(stream, conn)
					_ = conn.Close()
				}()
			}
		}
	}()
	return c
}

// URL returns the value for --export that reaches the collector.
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

// Streams returns a copy of what each connection has delivered so far, in the order in which they were accepted.
func (c *TCPCollector) Streams() (streams []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, stream := range c.streams {
		streams = append(streams, stream.String())
	}
	return streams
}

// Await waits until the connections together have delivered at least n flow records, and returns all that they have.
// Each connection is decoded on its own, so it must carry its own templates.
func (c *TCPCollector) Await(t *testing.T, n int) []Record {
	t.Helper()
	return await(t, n, c.Streams)
}

// await polls streams until each ends with a whole message and together they hold at least n flow records.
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

// isWhole reports whether stream consists of complete IPFIX messages.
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

// Dial connects to a listener that the test started, and sends messages. The connection is closed when the test ends.
func Dial(t *testing.T, network, address string, messages ...[]byte) net.Conn {
	conn, err := net.Dial(network, address)
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	Send(t, conn, messages...)
	return conn
}

// Send writes each message with a call of its own, so that over UDP each is a datagram.
func Send(t *testing.T, conn net.Conn, messages ...[]byte) {
	for _, m := range messages {
		_, err := conn.Write(m)
		Must(t, err)
	}
}

// MessageOf returns an IPFIX message of observation domain 0. Its sets are given in hex.
func MessageOf(sequence uint32, sets string) []byte {
	m := append(make([]byte, ipfix.HeaderLength), Hex(sets)...)
	ipfix.Header{Length: len(m), ExportTime: 1, Sequence: sequence, Domain: 0}.Put(m)
	return m
}

// V9Packet returns a NetFlow v9 packet whose FlowSets are given in hex. Its header says that it was sent at Unix time
// 1700000000, 1,000 s after the exporter booted.
func V9Packet(sequence uint32, sets string) []byte {
	return Hex(fmt.Sprintf("0009 0001 000f4240 6553f100 %08x 00000000 %s", sequence, sets))
}

// V5Packet returns a NetFlow v5 packet with the header times of V9Packet and the given sampling field. Its one flow
// has 10 packets and 5,000 octets, began 10 s before the export and lasted 5 s.
func V5Packet(sampling uint16) []byte {
	header := fmt.Sprintf("0005 0001 000f4240 6553f100 00000000 00000000 0000 %04x", sampling)
	const record = "c0000201 c6336402 00000000 0001 0002" + // addresses, next hop, interfaces
		"0000000a 00001388 000f1b30 000f2eb8" + // packets, octets, first and last uptime
		"9c40 01bb 00 1b 06 00 0000 0000 00 00 0000" // ports, TCP flags, protocol; no TOS, AS or masks
	return Hex(header + record)
}
