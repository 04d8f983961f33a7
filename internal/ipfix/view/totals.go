package view

import (
	"bytes"
	"hash/maphash"
	"regexp"
	"strings"
	"sync"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// MaxRunning is the number of unfinished flows that a Totals remembers at least. It remembers twice as many at most.
const MaxRunning = 1 << 20

// Totals counts running totals once, however many records repeat them. One Totals serves all files of a command,
// since a flow may span files. The zero value is ready. One goroutine at a time may use it.
type Totals struct {
	// Overflowed is set once flows were forgotten because of MaxRunning, and may have been counted again.
	Overflowed bool

	// The unfinished flows, by a hash of 128 bits. When recent is full, it replaces older.
	recent, older map[[2]uint64]progress
}

// progress is what the records of one flow have reported so far.
type progress struct {
	counts [quantities]uint64 // the highest totals
	end    int64              // the latest end, in milliseconds since 1970
}

// secondSeed gives the second half of a flow's hash.
var secondSeed = maphash.MakeSeed()

// Reduce changes the running totals in v to what they add to the earlier records of the same flow, and moves v.Start
// to the end of those records. A flow is known by its exporter, its start and all fields that cannot change while it
// lasts. A view without running totals, or with neither a start nor a flowId, stays as it is.
func (t *Totals) Reduce(v *Flow) {
	if !v.HasAll(HasTotals | hasIdentity) {
		return
	}
	type identity struct {
		key      flow.Key
		exporter string
		id       uint64
	}
	id := identity{v.Key, v.Exporter, v.identity}
	key := [2]uint64{maphash.Comparable(seed, id), maphash.Comparable(secondSeed, id)}
	p, known := t.recent[key]
	if !known {
		p, known = t.older[key]
	}
	for quantity, n := range [quantities]*uint64{&v.Packets, &v.Octets, &v.ReversePackets, &v.ReverseOctets} {
		if v.totals&(HasPackets<<quantity) != 0 {
			before := p.counts[quantity]
			p.counts[quantity] = max(before, *n)
			*n = p.counts[quantity] - before
		}
	}
	if known && !v.Start.IsZero() && p.end < v.End.UnixMilli() {
		v.Start = time.UnixMilli(p.end).UTC()
	}
	p.end = max(p.end, v.End.UnixMilli())
	delete(t.older, key)
	if v.HasAll(HasEnded) {
		delete(t.recent, key)
		return
	}
	if t.recent == nil || len(t.recent) == MaxRunning {
		t.Overflowed = t.Overflowed || len(t.older) > 0
		t.recent, t.older = map[[2]uint64]progress{}, t.recent
	}
	t.recent[key] = p
}

// measurementNames returns a pattern for the names of the elements that may differ between the records of one flow.
var measurementNames = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`(?i)count|total|delta|sum|min|max|flowStart|flowEnd|time|duration|` +
		`flags|bits|event|octets|packets|status|length$|ttl|padding|` +
		`sampl|section$|options|^(reverse|application|http|tcp[^SD]|tcpSeq)`)
})

// isKey reports whether records that differ in an element are of different flows.
func isKey(id ipfix.ElementID) bool {
	e, known := new(ipfix.Model).Element(id)
	if !known || e.Type.IsList() {
		return false
	}
	// Prefix lengths and MPLS label sections are keys, although their names look like those of measurements.
	isException := strings.Contains(e.Name, "Prefix") || strings.HasPrefix(e.Name, "mpls")
	return isException || !measurementNames().MatchString(e.Name)
}

// identify sets the identity of a flow with running totals, from its start and its key fields. The order and the
// lengths of the fields do not matter, so a flow is known again under another template.
func (v *scratch) identify(p *plan, r *ipfix.Record) {
	r.Fill()
	started := uint64(v.Start.UnixMilli())
	if v.uptimes[startTime].set { // the uptime stays the same even if the boot time wavers
		started = v.uptimes[startTime].n
	}
	v.identity = maphash.Comparable(seed, started)
	for _, i := range p.keyFields {
		value := maphash.Bytes(seed, bytes.TrimLeft(r.Values[i], "\x00"))
		v.identity += maphash.Comparable(seed, [2]uint64{uint64(r.Template.Fields[i].ID), value})
	}
}
