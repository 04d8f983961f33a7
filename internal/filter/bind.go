package filter

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// Bound is a filter that looks at the bytes of records with one layout.
type Bound struct {
	tests []boundTest
	first int
}

// boundTest asks whether the octets at an offset, under a mask, lie in a range.
type boundTest struct {
	at, size        int
	mask, low, span uint64
	yes, no         int
}

// Bind compiles f for a layout. It returns nil if f looks at more than the tuple.
func (f *Filter) Bind(p flow.TupleOffsets) *Bound {
	b, starts := &Bound{}, make([]int, len(f.tests))
	next := func(at int) int {
		if at < 0 {
			return at
		}
		return starts[at]
	}
	for i, t := range f.tests { // each leads only to earlier ones
		yes, no := next(t.yes), next(t.no)
		switch starts[i] = no; t.op {
		case opVersion:
			if t.has(uint32(p.Version)) {
				starts[i] = yes
			}
		case opProtocol:
			starts[i] = b.add(boundTest{p.Protocol, 1, 0xff, t.low, t.span, yes, no})
		case opSrcNet, opDstNet:
			if t.version == p.Version {
				starts[i] = b.network(&t, []int{p.Src, p.Dst}[t.op-opSrcNet], yes, no)
			}
		case opSrcPort, opDstPort:
			hasPorts := no
			for _, protocol := range []uint64{flow.SCTP, flow.UDP, flow.TCP} {
				hasPorts = b.add(boundTest{p.Protocol, 1, 0xff, protocol, 0, yes, hasPorts})
			}
			starts[i] = b.add(boundTest{[]int{p.SrcPort, p.DstPort}[t.op-opSrcPort], 2, 0xffff, t.low, t.span, hasPorts, no})
		default:
			return nil
		}
	}
	b.first = next(len(f.tests) - 1)
	return b
}

func (b *Bound) add(t boundTest) int {
	b.tests = append(b.tests, t)
	return len(b.tests) - 1
}

func (b *Bound) network(t *test, at, yes, no int) int {
	if t.version == 4 {
		return b.add(boundTest{at, 4, t.mask[0] >> 32, t.network[0] >> 32, 0, yes, no})
	}
	return b.add(boundTest{at, 8, t.mask[0], t.network[0], 0, b.add(boundTest{at + 8, 8, t.mask[1], t.network[1], 0, yes, no}), no})
}

// Next returns the offset of the first record that passes, or -1.
func (b *Bound) Next(records []byte, length int) int {
	for start := 0; start+length <= len(records) && b.first != reject; start += length {
		at := b.first
		for at >= 0 {
			t := &b.tests[at]
			var n uint64
			switch field := records[start+t.at:]; t.size {
			case 4:
				n = uint64(binary.BigEndian.Uint32(field))
			case 2:
				n = uint64(binary.BigEndian.Uint16(field))
			case 8:
				n = binary.BigEndian.Uint64(field)
			default:
				n = uint64(field[0])
			}
			at = t.no
			if n&t.mask-t.low <= t.span {
				at = t.yes
			}
		}
		if at == accept {
			return start
		}
	}
	return -1
}
