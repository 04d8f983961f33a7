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
	// sets has, for each test, the leaf whose set takes the place of the test's range, if any does. It is nil for a
	// filter without sets, which thus keeps a loop without calls.
	sets []*node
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
	sets := map[int]*node{}             // by the index in b.tests
	translate := func(at int) int {
		if at < 0 { // accept or reject
			return at
		}
		return starts[at]
	}
	for i, t := range f.tests { // a test leads only to earlier ones, which are translated already
		yes, no := translate(t.yes), translate(t.no)
		starts[i] = no
		before := len(b.tests)
		switch t.leaf.op {
		case opVersion:
			if t.leaf.hasNumber(uint64(offsets.Version)) {
				starts[i] = yes
			}
		case opProtocol:
			starts[i] = b.add(boundTest{offsets.Protocol, 1, 0xff, t.low, t.span, yes, no})
		case opSrcNet, opDstNet:
			addressAt := []int{offsets.Src, offsets.Dst}[t.leaf.op-opSrcNet]
			if t.op == opInSet && t.leaf.addresses.hasFamily(offsets.Version) {
				size := map[uint8]int{4: 4, 6: 16}[offsets.Version]
				starts[i] = b.add(boundTest{at: addressAt, size: size, yes: yes, no: no})
			} else if t.version == offsets.Version {
				starts[i] = b.addNetwork(&t, addressAt, yes, no)
			}
		case opSrcPort, opDstPort:
			hasPorts := no // becomes the start of a chain that checks for a protocol with ports
			for _, protocol := range []uint64{flow.SCTP, flow.UDP, flow.TCP} {
				hasPorts = b.add(boundTest{offsets.Protocol, 1, 0xff, protocol, 0, yes, hasPorts})
			}
			portAt := []int{offsets.SrcPort, offsets.DstPort}[t.leaf.op-opSrcPort]
			starts[i] = b.add(boundTest{portAt, 2, 0xffff, t.low, t.span, hasPorts, no})
		default:
			return nil
		}
		if t.op == opInSet && len(b.tests) > before {
			sets[starts[i]] = t.leaf
		}
	}
	for i := 0; i < len(b.tests) && len(sets) > 0; i++ {
		b.sets = append(b.sets, sets[i])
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
	if b.sets != nil {
		return b.nextWithSets(records, length)
	}
	for start := 0; start+length <= len(records) && b.first != reject; start += length {
		at := b.first
		for at >= 0 {
			t := &b.tests[at]
			n := unsigned(records[start+t.at:], t.size)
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

// nextWithSets is Next for a filter with sets.
func (b *Bound) nextWithSets(records []byte, length int) int {
	for start := 0; start+length <= len(records); start += length {
		at := b.first
		for at >= 0 {
			t, set := &b.tests[at], b.sets[at]
			var passes bool
			switch field := records[start+t.at:]; {
			case set == nil:
				passes = unsigned(field, t.size)&t.mask-t.low <= t.span
			case t.size == 4:
				passes = set.addresses.ipv4.has(binary.BigEndian.Uint32(field))
			case t.size == 16:
				passes = set.addresses.ipv6.has(uint128At(field))
			default:
				passes = set.numbers.has(unsigned(field, t.size))
			}
			at = t.no
			if passes {
				at = t.yes
			}
		}
		if at == accept {
			return start
		}
	}
	return -1
}

// unsigned reads a big-endian number of 1, 2, 4 or 8 bytes.
func unsigned(field []byte, size int) uint64 {
	switch size {
	case 4:
		return uint64(binary.BigEndian.Uint32(field))
	case 2:
		return uint64(binary.BigEndian.Uint16(field))
	case 8:
		return binary.BigEndian.Uint64(field)
	}
	return uint64(field[0])
}
