package flow

// Side is one end of a flow.
type Side uint8

// The sides.
const (
	Source Side = iota
	Destination
	Sides
)

// Aggregation says what is kept of the addresses of a flow that stands for many,
// in a flood. That is a prefix of one address at most. The rest is 0.
type Aggregation uint8

const (
	// Exact is a flow that is not aggregated.
	Exact Aggregation = 0
	// KeepNoAddress leaves both addresses out. Its bit is set in every Aggregation but Exact.
	KeepNoAddress Aggregation = 1 << 6

	// Below that bit are the side, and the length of its prefix in octets.
	sideAt     = 5
	octetsMask = 1<<sideAt - 1
)

// KeepPrefix keeps the first length bits of one address. Length is a multiple of 8.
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

// aggregationAt is where ShortKey.Rest has it: above a context's number, with its top bit at IsAggregated.
const aggregationAt = 14

// KeyBits returns a's part of ShortKey.Rest.
func (a Aggregation) KeyBits() uint64 { return uint64(a) << aggregationAt }

// Aggregation returns what the key keeps of its addresses.
func (k ShortKey) Aggregation() Aggregation {
	if k.Rest&IsAggregated == 0 {
		return Exact
	}
	return Aggregation(k.Rest>>aggregationAt) & (2*KeepNoAddress - 1)
}
