package traffic

import (
	"encoding/binary"
	"slices"

	"flowprobe/internal/flow"
)

// Direction makes the segments that one end of a TCP connection sends. Each segment advances its sequence number, so
// the order of calls matters.
type Direction struct {
	// Under has all the headers before TCP's. The caller may replace it.
	Under    Layer
	src, dst uint16 // ports
	next     uint32 // the next sequence number
	other    *Direction
}

// Connection is a TCP connection with consistent sequence numbers. The client's wrap around after 100 bytes, so
// that tests cover the wrap.
type Connection struct{ Client, Server Direction }

// Connect returns a connection between two addresses. Its frames have outer between their Ethernet and IP headers.
func Connect(outer Layer, client, server string, clientPort, serverPort uint16) *Connection {
	fromClient := Stack(MACs(1, 2), outer, IP(client, server))
	fromServer := Stack(MACs(2, 1), outer, IP(server, client))
	c := &Connection{
		Client: Direction{Under: fromClient, src: clientPort, dst: serverPort, next: 1<<32 - 100},
		Server: Direction{Under: fromServer, src: serverPort, dst: clientPort, next: 5000},
	}
	c.Client.other, c.Server.other = &c.Server, &c.Client
	return c
}

// Segment returns the next segment as a TCP header and data, without the headers in Under.
func (d *Direction) Segment(flags uint8, data []byte) Layer {
	segment := Stack(TCP(d.src, d.dst, flags, d.next), Raw(0, 0, data...))(Part{})
	if flags&flow.ACK != 0 {
		binary.BigEndian.PutUint32(segment.Bytes[8:], d.other.next)
	}
	d.next += uint32(len(data))
	if flags&(flow.SYN|flow.FIN) != 0 {
		d.next++
	}
	return Raw(0, segment.Protocol, segment.Bytes...)
}

// Frame returns the next segment in its frame.
func (d *Direction) Frame(flags uint8, data []byte) []byte {
	return Build(d.Under, d.Segment(flags, data))
}

// Send returns a frame for each piece of data.
func (d *Direction) Send(pieces ...[]byte) (frames [][]byte) {
	for _, data := range pieces {
		frames = append(frames, d.Frame(flow.ACK, data))
	}
	return frames
}

// Stream returns the frames that carry data in segments of up to size bytes.
func (d *Direction) Stream(data []byte, size int) [][]byte {
	return d.Send(slices.Collect(slices.Chunk(data, size))...)
}

// Open returns the SYN and the SYN-ACK.
func (c *Connection) Open() [][]byte {
	return [][]byte{c.Client.Frame(flow.SYN, nil), c.Server.Frame(flow.SYN|flow.ACK, nil)}
}

// Close returns both FINs and the last ACK.
func (c *Connection) Close() [][]byte {
	return [][]byte{
		c.Client.Frame(flow.FIN|flow.ACK, nil),
		c.Server.Frame(flow.FIN|flow.ACK, nil),
		c.Client.Frame(flow.ACK, nil),
	}
}

// Download returns every frame of a connection in which a request of 200 bytes is answered by the given number of
// segments of 1,400 bytes. Request and response are the first bytes of each direction, and zeros fill the rest.
func (c *Connection) Download(request, response []byte, segments int) [][]byte {
	filled := func(b []byte, size int) []byte { return append(slices.Clone(b), make([]byte, size-len(b))...) }
	frames := append(c.Open(), c.Client.Send(filled(request, 200))...)
	for range segments {
		frames = append(frames, c.Server.Frame(flow.ACK, filled(response, 1400)), c.Client.Frame(flow.ACK, nil))
		response = nil
	}
	return append(frames, c.Close()...)
}
