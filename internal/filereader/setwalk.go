package filereader

import "flowprobe/internal/ipfix"

// setWalker tells whether sets fill a supposed message exactly, for the search through
// damaged input. Damage can hold a false header every few bytes, each with thousands of
// sets behind it, so walking every set of every candidate would take quadratic time.
//
// The walker therefore remembers, as a skip list does, where the sets from an offset
// lead. It divides the input into aligned regions, of one size for each level. The zero
// value is ready for use, for one input.
type setWalker struct {
	// jumps has a table for each level, indexed by the low 16 bits of an offset.
	jumps [len(regionBits)][]jump
}

// regionBits are the binary logarithms of the region sizes, by level, the largest first.
var regionBits = [...]uint{12, 7}

// jump leads from the offset of a set to the first set beyond its region, or to invalidSet.
type jump struct{ from, to int64 }

const (
	// invalidSet stands for the offset after a set that is malformed. It lies beyond any message.
	invalidSet = 1 << 62
	// singleSetLevel is the level at which a step passes one set, and nothing is remembered.
	singleSetLevel = len(regionBits)
	// plainSteps is how many sets are walked before the tables are used. Most messages need no more.
	plainSteps = 16
)

// fills reports whether ipfix.CheckSets accepts message, which lies at offset in the input.
func (w *setWalker) fills(message []byte, offset int64) bool {
	at, end := offset+ipfix.HeaderLength, offset+int64(len(message))
	for i := 0; i < plainSteps && at < end; i++ {
		at = w.step(message, offset, at, singleSetLevel)
	}
	for level, bits := range regionBits {
		// A jump is taken only if each set header that starts in the region lies within the
		// message. It then holds for every other message that overlaps this one.
		for at < end && regionEnd(at, bits)+ipfix.SetHeaderLength <= end {
			at = w.step(message, offset, at, level)
		}
	}
	for at < end {
		at = w.step(message, offset, at, singleSetLevel)
	}
	return at == end
}

// regionEnd returns the first offset beyond the region of 1<<bits bytes that holds at.
func regionEnd(at int64, bits uint) int64 { return (at>>bits + 1) << bits }

// step returns the offset of the first set beyond the region of the set at offset at, or
// at singleSetLevel the offset of the next set. Offsets count from the start of the input.
func (w *setWalker) step(message []byte, offset, at int64, level int) int64 {
	if level == singleSetLevel {
		header := message[at-offset:]
		if len(header) < ipfix.SetHeaderLength {
			return invalidSet
		}
		id, length := ipfix.Unsigned(header[:2]), ipfix.Unsigned(header[2:4])
		if id == ipfix.Version || length < ipfix.SetHeaderLength { // the version starts another message, not a set
			return invalidSet
		}
		return at + int64(length)
	}
	if w.jumps[level] == nil {
		w.jumps[level] = make([]jump, 1<<16)
	}
	j := &w.jumps[level][uint16(at)]
	if j.from != at {
		*j = jump{at, at}
		for j.to>>regionBits[level] == at>>regionBits[level] {
			j.to = w.step(message, offset, j.to, level+1)
		}
	}
	return j.to
}
