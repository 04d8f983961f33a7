package filter

import (
	"encoding/binary"

	"flowprobe/internal/flow"
)

// Bound is a filter that is compiled for the records of one template. It reads their bytes without decoding them.
// Several goroutines may use it.
type Bound struct {
	tests []boundTest
	first int // the index of the test to start at, or accept or reject if the IP version alone decides
}

// boundTest checks whether a big-endian field of a record, under a mask, lies from low to low+span.
type boundTest struct {
	at, size        int // the field's offset and length
	mask, low, span uint64
	yes, no         int // for each outcome, the index of the next test, or accept or reject
}

// Bind compiles f for records that have their 5-tuple at these offsets. It returns nil if f reads any other field.
func (f *Filter) Bind(offsets flow.TupleOffsets) *Bound {
	b := &Bound{}
	starts := make([]int, len(f.tests)) // for each of f.tests, where its translation starts in b.tests
	translate := func(at int) int {
		if at < 0 { // accept or reject
			return at
		}
		return starts[at]
	}
	for i, t := range f.tests { // a test leads only to earlier ones, which are translated already
		yes, no := translate(t.yes), translate(t.no)
		starts[i] = no
		switch t.op {
		case opVersion:
			if t.has(uint32(offsets.Version)) {
				starts[i] = yes
			}
		case opProtocol:
			starts[i] = b.add(boundTest{offsets.Protocol, 1, 0xff, t.low, t.span, yes, no})
		case opSrcNet, opDstNet:
			if t.version == offsets.Version {
				addressAt := []int{offsets.Src, offsets.Dst}[t.op-opSrcNet]
				starts[i] = b.addNetwork(&t, addressAt, yes, no)
			}
		case opSrcPort, opDstPort:
			hasPorts := no // becomes the start of a chain that checks for a protocol with ports
			for _, protocol := range []uint64{flow.SCTP, flow.UDP, flow.TCP} {
				hasPorts = b.add(boundTest{offsets.Protocol, 1, 0xff, protocol, 0, yes, hasPorts})
			}
			portAt := []int{offsets.SrcPort, offsets.DstPort}[t.op-opSrcPort]
			starts[i] = b.add(boundTest{portAt, 2, 0xffff, t.low, t.span, hasPorts, no})
		default:
			return nil
		}
	}
	b.first = translate(len(f.tests) - 1)
	return b
}

// add appends a test, and returns its index.
func (b *Bound) add(t boundTest) int {
	b.tests = append(b.tests, t)
	return len(b.tests) - 1
}

// addNetwork adds the tests that check the address at an offset against t's network, and returns the first to run.
func (b *Bound) addNetwork(t *test, at, yes, no int) int {
	if t.version == 4 {
		return b.add(boundTest{at, 4, t.mask[0] >> 32, t.network[0] >> 32, 0, yes, no})
	}
	secondHalf := b.add(boundTest{at + 8, 8, t.mask[1], t.network[1], 0, yes, no})
	return b.add(boundTest{at, 8, t.mask[0], t.network[0], 0, secondHalf, no})
}

// Next returns the offset of the first record that passes, or -1. The records lie end to end, with length bytes each.
// A partial record at the end is ignored.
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
