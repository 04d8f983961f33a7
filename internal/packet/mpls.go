package packet

import "flowprobe/internal/flow"

// mpls decodes a label stack (RFC 3032) and what lies under it.
func (d *Decoder) mpls(p *flow.Packet, b []byte, wire int) Fate {
	for bottom := false; !bottom; b, wire = b[4:], wire-4 {
		if len(b) < 4 {
			return Malformed
		}
		bottom = b[2]&1 != 0
		if !p.PushLabel(flow.Section(b)) {
			d.labelsCut = true
		}
	}
	return d.ip(p, b, wire)
}
