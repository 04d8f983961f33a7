package packet

import "flowprobe/internal/flow"

// ERFHeaderSize is the length of an ERFHeader.
const ERFHeaderSize = 16

// ERFHeader starts every record of Endace's Extensible Record Format. It has a time, a type, flags, the record's
// length, a loss counter and the frame's length on the wire.
type ERFHeader [ERFHeaderSize]byte

// Type returns the record's type.
func (h *ERFHeader) Type() uint8 { return h[8] & 0x7f }

// Size returns the length of the whole record.
func (h *ERFHeader) Size() int { return int(be16(h[10:])) }

// Lost returns how many frames the capture NIC lost before this record. It returns 0 for types 10 to 20, since the
// coloured types in that range use the field for something else.
func (h *ERFHeader) Lost() uint16 {
	if t := h.Type(); t >= 10 && t <= 20 {
		return 0
	}
	return be16(h[12:])
}

// Wire returns the length of the frame on the wire.
func (h *ERFHeader) Wire() int { return int(be16(h[14:])) }

// erf decodes an ERF record, which may come from an ERF file or be a frame in a pcap file. It sets p.Ingress to the
// capture port's number plus 1.
func (d *Decoder) erf(p *flow.Packet, b []byte, _ int) Fate {
	const (
		extended = 0x80 // in the type and in each extension header: another extension header follows
		port     = 0x03 // in the flags: the capture port's low bits
		highPort = 0x40 // in the flags: its third bit
	)
	if len(b) < ERFHeaderSize {
		return Malformed
	}
	h, b := (*ERFHeader)(b), b[ERFHeaderSize:]
	for more := h[8]&extended != 0; more; b = b[8:] {
		if len(b) < 8 {
			return Malformed
		}
		more = b[0]&extended != 0
	}
	p.Ingress = 1 + uint32(h[9]&port|h[9]&highPort>>4)
	wire := h.Wire()
	frame := func(at int) []byte { return skip(b[:min(len(b), at+wire)], at) } // records are padded
	switch h.Type() {
	case 2, 11, 16, 20: // Ethernet, after two octets of padding
		return d.ethernet(p, frame(2), wire)
	case 1, 10, 15, 19: // packet over SONET
		return d.serial(p, frame(0), wire)
	case 5, 17: // one of several serial channels
		return d.serial(p, frame(4), wire)
	case 22, 23: // IPv4 and IPv6
		return d.ip(p, frame(0), wire)
	case 3, 4: // an ATM cell, or an AAL5 frame
		return d.atm(p, b, wire)
	case 9: // AAL5 on one of several channels
		return d.atm(p, skip(b, 4), wire)
	}
	return NotIP
}

// atm decodes an ATM cell header and the LLC header after it (RFC 2684).
func (d *Decoder) atm(p *flow.Packet, b []byte, wire int) Fate {
	if len(b) < 7 || string(b[4:7]) != "\xaa\xaa\x03" {
		return NotIP
	}
	return d.snap(p, b[7:], max(wire, len(b))-7, 2)
}
