package packet

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// radiotap decodes a radiotap header and the 802.11 frame after it. It needs only the header's length and its flags
// field, which follows the presence bitmaps and any timestamp.
func (d *Decoder) radiotap(p *flow.Packet, b []byte, wire int) Fate {
	const (
		hasTime     = 0x01
		hasFlags    = 0x02
		moreBitmaps = 0x80
		badChecksum = 0x40 // in the flags field
	)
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
	return d.dot11(p, skip(b, size), wire-size, quirks(flags)&padded)
}

func (d *Decoder) wifi(p *flow.Packet, b []byte, wire int) Fate { return d.dot11(p, b, wire, 0) }

// wifiInCAPWAP decodes an 802.11 frame in CAPWAP. Cisco swaps the two octets of the frame control field, which
// shows in where the version and type of a data frame are found.
func (d *Decoder) wifiInCAPWAP(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) > 1 && (b[0]&0x0f != dataFrame || b[1]&0x0f == dataFrame) {
		return d.dot11(p, b, wire, swapped)
	}
	return d.wifi(p, b, wire)
}

// dataFrame is the low half of the frame control field's first octet in a data frame of version 0.
const dataFrame = 0x08

// quirks are what captures and tunnels do to an 802.11 header.
type quirks uint8

const (
	swapped quirks = 0x01 // the two octets of the frame control field are swapped
	padded  quirks = 0x20 // the header is padded to a multiple of 4 octets; the bit is radiotap's
)

// dot11 decodes a data frame that is not encrypted (IEEE 802.11, 9.3.2.1).
func (d *Decoder) dot11(p *flow.Packet, b []byte, wire int, q quirks) Fate {
	const (
		typeMask    = 0x0c // in the frame control field's first octet
		noPayload   = 0x40
		hasQoS      = 0x80
		isAggregate = 0x80 // in the QoS field
	)
	const (
		toDS         = 0x01 // in the frame control field's second octet
		fromDS       = 0x02
		encrypted    = 0x40
		hasHTControl = 0x80
	)
	if len(b) < 10 {
		return Malformed
	}
	kind, flags := b[0], b[1]
	if q&swapped != 0 {
		kind, flags = flags, kind
	}
	d.state.isLinkControl = kind&typeMask != dataFrame || kind&noPayload != 0
	if d.state.isLinkControl || flags&encrypted != 0 {
		return NotIP
	}
	dst, src := 4, 10 // the offsets of the addresses
	size := 24
	switch flags & (toDS | fromDS) {
	case toDS | fromDS:
		dst, src = 16, 24
		size = 30
	case toDS:
		dst = 16
	case fromDS:
		src = 16
	}
	qos := size
	if kind&hasQoS != 0 {
		size += 2
		if flags&hasHTControl != 0 {
			size += 4
		}
	}
	if len(b) < size {
		return Malformed
	}
	copy(p.MACs[:6], b[dst:])
	copy(p.MACs[6:], b[src:])
	if q&padded != 0 {
		size = (size + 3) &^ 3
	}
	// Some access points leave the flag on a frame that they have taken apart.
	if payload := skip(b, size); kind&hasQoS != 0 && b[qos]&isAggregate != 0 && !isSNAP(payload) {
		return d.firstSubframe(p, payload, wire-size)
	}
	return d.etherType(p, maxLengthField, skip(b, size), wire-size)
}
