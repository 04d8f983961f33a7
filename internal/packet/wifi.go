package packet

// 802.11 comes only from files, so it takes the slow path through gopacket,
// which allocates.

import (
	"encoding/binary"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"flowprobe/internal/flow"
)

// parseHeader gives gopacket a copy with zeros behind it: it always expects a
// checksum there, and may write to its input. It can also panic on short input.
func parseHeader(decode func([]byte, gopacket.DecodeFeedback) error, b []byte) (ok bool) {
	defer func() { _ = recover() }()
	return decode(slices.Concat(b, make([]byte, 64)), gopacket.NilDecodeFeedback) == nil
}

func (d *Decoder) radiotap(p *flow.Packet, b []byte, wire int) Fate {
	var tap layers.RadioTap
	if len(b) < 8 || !parseHeader(tap.DecodeFromBytes, b) || tap.Flags.BadFCS() {
		return Malformed
	}
	size := int(binary.LittleEndian.Uint16(b[2:]))
	return d.dot11(p, skip(b, size), wire-size, tap.Flags.Datapad())
}

func (d *Decoder) wifi(p *flow.Packet, b []byte, wire int) Fate { return d.dot11(p, b, wire, false) }

func (d *Decoder) dot11(p *flow.Packet, b []byte, wire int, padded bool) Fate {
	if len(b) < 10 {
		return Malformed
	}
	const noPayload = 0x40
	if layers.Dot11Type(b[0]>>2).MainType() != layers.Dot11TypeData || b[0]&noPayload != 0 || layers.Dot11Flags(b[1]).WEP() {
		return NotIP
	}
	var h layers.Dot11
	if !parseHeader(h.DecodeFromBytes, b) || len(h.Contents) > len(b) {
		return Malformed
	}
	dst, src := h.Address1, h.Address2
	switch {
	case h.Flags.ToDS() && h.Flags.FromDS():
		dst, src = h.Address3, h.Address4
	case h.Flags.ToDS():
		dst = h.Address3
	case h.Flags.FromDS():
		src = h.Address3
	}
	p.MACs = flow.MACs(slices.Concat(dst, src))
	size := len(h.Contents)
	if padded {
		size = (size + 3) &^ 3
	}
	return d.etherType(p, maxLengthField, skip(b, size), wire-size)
}
