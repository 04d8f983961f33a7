package flood

// repeats estimates how many aggregated packets belong to flows that were aggregated before. A flood's flows
// never come back. Flows that do are ordinary ones that began all at once, as when the probe starts on a busy link.
type repeats struct {
	seen            [1 << 12]uint32 // hashes
	sampled, repeat int
}

// One flow in repeatSampling is followed.
const repeatSampling = 1 << 11

func (r *repeats) add(hash uint32) {
	if hash%repeatSampling != 0 {
		return
	}
	slot := &r.seen[hash/repeatSampling%uint32(len(r.seen))]
	r.sampled++
	if *slot == hash {
		r.repeat++
	}
	*slot = hash
}

// areCommon judges the packets since its last verdict, if there are enough of them.
func (r *repeats) areCommon() bool {
	const enough = 32
	if r.sampled < enough {
		return false
	}
	common := 4*r.repeat >= r.sampled
	r.sampled, r.repeat = 0, 0
	return common
}
