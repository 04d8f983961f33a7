package traffic

import (
	"encoding/binary"
	"slices"

	"flowprobe/internal/flow"
)

// Direction is one end's way of sending on a TCP connection.
type Direction struct {
	// Under is all that goes before TCP. It may be changed.
	Under    Layer
	src, dst uint16
	next     uint32
	other    *Direction
}

// Connection is a TCP connection whose sequence numbers are right. The client's wrap early.
type Connection struct{ Client, Server Direction }

// Connect returns a connection under outer.
func Connect(outer Layer, client, server string, clientPort, serverPort uint16) *Connection {
	c := &Connection{
		Direction{Under: Stack(MACs(1, 2), outer, IP(client, server)), src: clientPort, dst: serverPort, next: 1<<32 - 100},
		Direction{Under: Stack(MACs(2, 1), outer, IP(server, client)), src: serverPort, dst: clientPort, next: 5000},
	}
	c.Client.other, c.Server.other = &c.Server, &c.Client
	return c
}

// Segment returns the next segment, without what goes before it.
func (d *Direction) Segment(flags uint8, data []byte) Layer {
	segment := Stack(TCP(d.src, d.dst, flags, d.next), Raw(0, 0, data...))(Part{})
	if flags&flow.ACK != 0 {
		binary.BigEndian.PutUint32(segment.Bytes[8:], d.other.next)
	}
	if d.next += uint32(len(data)); flags&(flow.SYN|flow.FIN) != 0 {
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

// Stream returns data in segments of a size.
func (d *Direction) Stream(data []byte, size int) [][]byte {
	return d.Send(slices.Collect(slices.Chunk(data, size))...)
}

// Open returns the SYN and the SYN-ACK.
func (c *Connection) Open() [][]byte {
	return [][]byte{c.Client.Frame(flow.SYN, nil), c.Server.Frame(flow.SYN|flow.ACK, nil)}
}

// Close returns both FINs and the last ACK.
func (c *Connection) Close() [][]byte {
	return [][]byte{c.Client.Frame(flow.FIN|flow.ACK, nil), c.Server.Frame(flow.FIN|flow.ACK, nil), c.Client.Frame(flow.ACK, nil)}
}

// Download returns the whole connection, in which a request of 200 bytes gets
// so many full segments. Zeros fill up the request and the response.
func (c *Connection) Download(request, response []byte, segments int) [][]byte {
	filled := func(b []byte, size int) []byte { return append(slices.Clone(b), make([]byte, size-len(b))...) }
	frames := append(c.Open(), c.Client.Send(filled(request, 200))...)
	for range segments {
		frames = append(frames, c.Server.Frame(flow.ACK, filled(response, 1400)), c.Client.Frame(flow.ACK, nil))
		response = nil
	}
	return append(frames, c.Close()...)
}
