package flow

// Side is one end of a flow.
type Side uint8

// The sides.
const (
	Source Side = iota
	Destination
	Sides // the number of sides
)

// Aggregation says what an aggregate keeps of the addresses. An aggregate is a flow that stands for many flows of a
// flood. It keeps at most a prefix of one address, and all other address bits are 0.
type Aggregation uint8

const (
	// Exact is a flow that is not aggregated.
	Exact Aggregation = 0
	// KeepNoAddress leaves both addresses out. Its bit is set in every Aggregation but Exact.
	KeepNoAddress Aggregation = 1 << 6

	// Below the bit of KeepNoAddress are one bit for the side, and five for the length of its prefix in octets.
	sideAt     = 5
	octetsMask = 1<<sideAt - 1
)

// KeepPrefix returns the Aggregation that keeps the first length bits of one address. Length must be a multiple of
// 8.
func KeepPrefix(side Side, length uint8) Aggregation {
	return KeepNoAddress | Aggregation(side)<<sideAt | Aggregation(length/8)
}

// PrefixLength returns how many bits of an address an aggregated flow keeps.
func (a Aggregation) PrefixLength(side Side) uint8 {
	if Side(a>>sideAt&1) != side {
		return 0
	}
	return uint8(a&octetsMask) * 8
}

// aggregationAt is the position of an Aggregation in ShortKey.Rest: above the encapsulation's number, so that the
// bit of KeepNoAddress is IsAggregated.
const aggregationAt = 14

// KeyBits returns the bits that stand for a in ShortKey.Rest.
func (a Aggregation) KeyBits() uint64 { return uint64(a) << aggregationAt }

// Aggregation returns what the key keeps of its addresses.
func (k ShortKey) Aggregation() Aggregation {
	if k.Rest&IsAggregated == 0 {
		return Exact
	}
	return Aggregation(k.Rest>>aggregationAt) & (2*KeepNoAddress - 1)
}
