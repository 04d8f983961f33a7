// Package packet turns frames into flow keys and the facts that go with them.
// It is the only packet parser, so every capture method gives the same records.
//
// Each layer is a method that takes the captured bytes from its header on, and
// the number of bytes that were there on the wire. The two differ when the
// capture was cut at a snap length, which is no fault of the packet.
package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// BatchSize is the most frames that one call of Decode takes.
const BatchSize = 64

// Decoder decodes frames without allocating. One goroutine owns it.
type Decoder struct {
	Counts Counts

	out       []flow.Packet
	labelsCut bool // of the current frame
}

// NewDecoder returns a Decoder.
func NewDecoder() *Decoder {
	return &Decoder{out: make([]flow.Packet, BatchSize)}
}

// Decode returns the packets to be metered, and counts every frame's fate. The
// result is valid until the next call.
func (d *Decoder) Decode(frames []Frame) []flow.Packet {
	n := 0
	for i := range frames {
		f, p := &frames[i], &d.out[n]
		p.Key, p.Facts = flow.Key{}, flow.Facts{}
		p.Ingress, p.Time, p.Count = f.Interface, f.Time, 1
		if f.Tagged {
			pushVLAN(p, f.VLAN)
		}
		d.labelsCut = false
		fate := d.ethernet(p, f.Data, max(int(f.Length), len(f.Data)))
		d.Counts.Fates[fate]++
		if fate == Metered {
			n++
			if d.labelsCut {
				d.Counts.LabelsCut++
			}
		}
	}
	return d.out[:n]
}

func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

// skip returns what was captured of b beyond its first n bytes.
func skip(b []byte, n int) []byte { return b[min(n, len(b)):] }
