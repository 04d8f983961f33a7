package flow

// LabelEntry is an MPLS label stack entry without its TTL: 20 bits of label,
// 3 of traffic class and the bottom-of-stack bit.
type LabelEntry [3]byte

// Label returns the label value.
func (s LabelEntry) Label() uint32 { return uint32(s[0])<<12 | uint32(s[1])<<4 | uint32(s[2])>>4 }

// DeepLabels holds the label stack entries below the top three. Their label values are part of the flow key.
type DeepLabels [MaxLabels - TopLabels]LabelEntry

// LabelBits holds the traffic class and bottom-of-stack bits of the top
// labels, four bits each. They are reported, but are no part of the key.
type LabelBits uint16

// PushLabel adds s below the packet's other labels. It reports false if the
// stack is full.
func (p *Packet) PushLabel(s LabelEntry) bool {
	switch n := p.LabelCount; {
	case n < TopLabels:
		p.Labels |= uint64(s.Label()) << (20 * n)
		p.LabelBits |= LabelBits(s[2]&0xf) << (4 * n)
	case n < MaxLabels:
		p.Deep[n-TopLabels] = s
	default:
		return false
	}
	p.LabelCount++
	return true
}

// TopLabel returns the value of label i, where 0 is the top of the stack and i is less than TopLabels.
func (k *Key) TopLabel(i int) uint32 { return uint32(k.Labels>>(20*i)) & 0xfffff }

// LabelEntry returns entry i of the label stack of r, a record of b, as 24 bits.
func (b *Batch) LabelEntry(r *Record, i int) uint32 {
	if i >= TopLabels {
		s := b.Deep[r.DeepAt][i-TopLabels]
		return s.Label()<<4 | uint32(s[2]&0xf)
	}
	return r.TopLabel(i)<<4 | uint32(r.LabelBits>>(4*i)&0xf)
}

// Label returns the value of label i of the packet.
func (p *Packet) Label(i int) uint32 {
	if i < TopLabels {
		return p.TopLabel(i)
	}
	return p.Deep[i-TopLabels].Label()
}
