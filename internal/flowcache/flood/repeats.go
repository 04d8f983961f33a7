package flood

// repeats estimates how many aggregated packets belong to flows that were aggregated before. A flood's flows
// never come back. Flows that do are ordinary ones that began all at once, as when the probe starts on a busy link.
type repeats struct {
	seen              [1 << 12]uint32 // hashes of sampled flows; a later one overwrites an earlier
	sampled, repeated int             // packets since the last verdict, and how many of them were in seen
}

// repeatSampling is the sampling interval: one flow in this many is followed, chosen by its hash.
const repeatSampling = 1 << 11

func (r *repeats) add(hash uint32) {
	if hash%repeatSampling != 0 {
		return
	}
	slot := &r.seen[hash/repeatSampling%uint32(len(r.seen))]
	r.sampled++
	if *slot == hash {
		r.repeated++
	}
	*slot = hash
}

// areCommon reports whether at least a quarter of the sampled packets were repeats, and starts a new count. With
// too few packets for a verdict, it returns false and counts on.
func (r *repeats) areCommon() bool {
	const enough = 32
	if r.sampled < enough {
		return false
	}
	common := 4*r.repeated >= r.sampled
	r.sampled, r.repeated = 0, 0
	return common
}
