package extract

// This file puts the pieces of a TCP stream or of a fragmented datagram in order.

import (
	"bytes"

	"flowprobe/internal/flow"
	"flowprobe/internal/packet"
)

const (
	// maxEarly is the most bytes of one stream or datagram that wait for a gap to be filled.
	maxEarly = 1 << 20
	// pieceOverhead counts towards maxEarly for each waiting piece, so that tiny pieces are bounded too.
	pieceOverhead = 64
	// maxDatagrams is the most datagrams that are reassembled at a time. One more discards them all.
	maxDatagrams = 64
)

// reassembly joins pieces of data that come in any order. Positions wrap around, as TCP's sequence numbers do.
type reassembly struct {
	data       []byte            // what has come without a gap; the owner removes what it has used from the front
	next       uint32            // the position of the byte that follows data
	early      map[uint32][]byte // copies of the pieces that lie beyond a gap, by position
	earlyBytes int               // their size, with pieceOverhead
}

// add copies the piece that starts at position at. Bytes that have come before are ignored.
func (r *reassembly) add(at uint32, piece []byte) {
	ahead := int64(int32(at - r.next))
	if ahead > 0 {
		if r.early == nil {
			r.early = map[uint32][]byte{}
		}
		r.earlyBytes += len(piece) + pieceOverhead
		r.early[at] = bytes.Clone(piece)
		return
	}
	if repeated := -ahead; repeated < int64(len(piece)) {
		r.data = append(r.data, piece[repeated:]...)
		r.next = at + uint32(len(piece))
	}
	if following, ok := r.early[r.next]; ok {
		delete(r.early, r.next)
		r.earlyBytes -= len(following) + pieceOverhead
		r.add(r.next, following)
	}
}

// defragmenter reassembles fragmented IP datagrams. The zero value is ready.
type defragmenter struct {
	datagrams map[datagramKey]*datagram
}

// datagramKey identifies the fragments of one datagram. Its ports are zero, since only the first fragment has any.
type datagramKey struct {
	flow.Tuple
	id uint32
}

type datagram struct {
	reassembly
	length int // 0 until the last fragment has come
}

// add takes in a fragment. It returns the datagram's payload if that is now complete, and otherwise nil.
func (f *defragmenter) add(fragment *packet.Content) []byte {
	key := datagramKey{fragment.Tuple, fragment.ID}
	key.SrcPort, key.DstPort = 0, 0
	d := f.datagrams[key]
	if d == nil || d.earlyBytes > maxEarly {
		if f.datagrams == nil || len(f.datagrams) == maxDatagrams {
			f.datagrams = map[datagramKey]*datagram{}
		}
		d = &datagram{}
		f.datagrams[key] = d
	}
	d.add(uint32(fragment.Offset), fragment.Data)
	if !fragment.More {
		d.length = fragment.Offset + len(fragment.Data)
	}
	if d.length == 0 || len(d.data) < d.length {
		return nil
	}
	delete(f.datagrams, key)
	return d.data
}
