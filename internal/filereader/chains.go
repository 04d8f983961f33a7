package filereader

import "flowprobe/internal/ipfix"

// setChains tells whether sets fill a stretch of the input exactly. Damage can
// hold a false header every few bytes, each with thousands of sets behind it, so
// it remembers where the sets from a place lead.
type setChains struct {
	jumps [len(blockBits)][]jump
}

// blockBits are the sizes of the blocks that a jump leaves.
var blockBits = [...]uint{12, 7}

// jump leads from a set to the first beyond its block, or to broken.
type jump struct{ from, to int64 }

const (
	broken = 1 << 62
	// shortChain is how many sets are followed before anything is remembered.
	shortChain = 16
)

// fill is ipfix.CheckSets for the message at an offset.
func (c *setChains) fill(message []byte, offset int64) bool {
	at, end := offset+ipfix.HeaderLength, offset+int64(len(message))
	for i := 0; i < shortChain && at < end; i++ {
		at = c.next(message, offset, at, len(blockBits))
	}
	for level, bits := range blockBits {
		for at < end && (at>>bits+1)<<bits+ipfix.SetHeaderLength <= end { // the block lies within the message
			at = c.next(message, offset, at, level)
		}
	}
	for at < end {
		at = c.next(message, offset, at, len(blockBits))
	}
	return at == end
}

// next takes a jump or, below the last level, passes one set.
func (c *setChains) next(message []byte, offset, at int64, level int) int64 {
	if level == len(blockBits) {
		header := message[at-offset:]
		if len(header) < ipfix.SetHeaderLength || ipfix.Unsigned(header[:2]) == ipfix.Version || ipfix.Unsigned(header[2:4]) < ipfix.SetHeaderLength {
			return broken
		}
		return at + int64(ipfix.Unsigned(header[2:4]))
	}
	if c.jumps[level] == nil {
		c.jumps[level] = make([]jump, 1<<16)
	}
	j := &c.jumps[level][uint16(at)]
	if j.from != at {
		*j = jump{at, at}
		for j.to>>blockBits[level] == at>>blockBits[level] {
			j.to = c.next(message, offset, j.to, level+1)
		}
	}
	return j.to
}
