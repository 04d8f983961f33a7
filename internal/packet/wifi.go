package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// radiotap reads the header's length and its flags. Those follow the bitmaps of
// the fields that are present, and any timestamp.
func (d *Decoder) radiotap(p *flow.Packet, b []byte, wire int) Fate {
	const hasTime, hasFlags, moreBitmaps = 0x01, 0x02, 0x80
	const padded, badChecksum = 0x20, 0x40
	if len(b) < 8 {
		return Malformed
	}
	at := 8
	for b[at-1]&moreBitmaps != 0 && at+4 <= len(b) {
		at += 4
	}
	if b[4]&hasTime != 0 {
		at = (at+7)&^7 + 8
	}
	var flags byte
	if b[4]&hasFlags != 0 && at < len(b) {
		flags = b[at]
	}
	if flags&badChecksum != 0 {
		return Malformed
	}
	size := int(binary.LittleEndian.Uint16(b[2:]))
	return d.dot11(p, skip(b, size), wire-size, flags&padded != 0)
}

func (d *Decoder) wifi(p *flow.Packet, b []byte, wire int) Fate { return d.dot11(p, b, wire, false) }

// dot11 decodes a data frame that is not encrypted (IEEE 802.11, 9.3.2.1).
func (d *Decoder) dot11(p *flow.Packet, b []byte, wire int, padded bool) Fate {
	const typeMask, data, noPayload, hasQoS = 0x0c, 0x08, 0x40, 0x80
	const toDS, fromDS, encrypted, hasHTControl = 0x01, 0x02, 0x40, 0x80
	if len(b) < 10 {
		return Malformed
	}
	if b[0]&typeMask != data || b[0]&noPayload != 0 || b[1]&encrypted != 0 {
		return NotIP
	}
	dst, src, size := 4, 10, 24
	switch b[1] & (toDS | fromDS) {
	case toDS | fromDS:
		dst, src, size = 16, 24, 30
	case toDS:
		dst = 16
	case fromDS:
		src = 16
	}
	if b[0]&hasQoS != 0 {
		size += 2
		if b[1]&hasHTControl != 0 {
			size += 4
		}
	}
	if len(b) < size {
		return Malformed
	}
	copy(p.MACs[:6], b[dst:])
	copy(p.MACs[6:], b[src:])
	if padded {
		size = (size + 3) &^ 3
	}
	return d.etherType(p, maxLengthField, skip(b, size), wire-size)
}
