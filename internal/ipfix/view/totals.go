package view

import (
	"hash/maphash"
	"time"

	"flowprobe/internal/flow"
)

// MaxRunning is how many unfinished flows a Totals remembers at least.
const MaxRunning = 1 << 20

// Totals counts running totals once, however many records repeat them. It
// spans files, since a flow does. The zero value is ready.
type Totals struct {
	// Forgot says that flows were past the limit, and may have been counted again.
	Forgot bool

	recent, older map[[2]uint64]progress
}

type progress struct {
	counts [counted]uint64
	end    int64 // milliseconds since 1970
}

var secondSeed = maphash.MakeSeed()

// Reduce leaves in v only what it adds to the earlier records of its flow, and
// the time since them. A flow is known by its key and its start or id.
func (t *Totals) Reduce(v *Flow) {
	if !v.Says(HasTotals | hasIdentity) {
		return
	}
	type identity struct {
		key      flow.Key
		exporter string
		domain   uint32
		id       uint64
		start    int64
	}
	id := identity{v.Key, v.Exporter, v.Domain, v.identity, v.Start.UnixMilli()}
	key := [2]uint64{maphash.Comparable(seed, id), maphash.Comparable(secondSeed, id)}
	p, known := t.recent[key]
	if !known {
		p, known = t.older[key]
	}
	for what, n := range [counted]*uint64{&v.Packets, &v.Octets, &v.ReversePackets, &v.ReverseOctets} {
		if v.totals&(HasPackets<<what) != 0 {
			p.counts[what], *n = max(p.counts[what], *n), *n-min(p.counts[what], *n)
		}
	}
	if known && !v.Start.IsZero() && p.end < v.End.UnixMilli() {
		v.Start = time.UnixMilli(p.end).UTC()
	}
	p.end = max(p.end, v.End.UnixMilli())
	delete(t.older, key)
	if v.Says(HasEnded) {
		delete(t.recent, key)
		return
	}
	if t.recent == nil || len(t.recent) == MaxRunning {
		t.Forgot = t.Forgot || len(t.older) > 0
		t.recent, t.older = map[[2]uint64]progress{}, t.recent
	}
	t.recent[key] = p
}
