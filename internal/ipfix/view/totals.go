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
// the time since them. A flow is known by its exporter, its start and all else that doesn't change.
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
	if v.HasAll(HasEnded) {
		delete(t.recent, key)
		return
	}
	if t.recent == nil || len(t.recent) == MaxRunning {
		t.Forgot = t.Forgot || len(t.older) > 0
		t.recent, t.older = map[[2]uint64]progress{}, t.recent
	}
	t.recent[key] = p
}

// changing matches the names of elements that may differ between the reports of one flow.
var changing = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`(?i)count|total|delta|sum|min|max|flowStart|flowEnd|time|duration|flags|bits|event|octets|packets|status|length$|ttl|padding|` +
		`sampl|section$|options|^(reverse|application|http|tcp[^SD]|tcpSeq)`)
})

// isKey reports whether records that differ in an element are of different flows.
func isKey(id ipfix.ElementID) bool {
	e, known := new(ipfix.Model).Element(id)
	return known && !e.Type.IsList() && (!changing().MatchString(e.Name) || strings.Contains(e.Name, "Prefix") || strings.HasPrefix(e.Name, "mpls"))
}

// identify sums up what tells a flow with running totals from others.
func (v *reading) identify(l *layout, r *ipfix.Record) {
	r.Fill()
	started := uint64(v.Start.UnixMilli())
	if v.uptimes[start].set { // which holds while the boot time wavers
		started = v.uptimes[start].n
	}
	v.identity = maphash.Comparable(seed, started)
	for _, i := range l.keys {
		v.identity += maphash.Comparable(seed, [2]uint64{uint64(r.Template.Fields[i].ID), maphash.Bytes(seed, bytes.TrimLeft(r.Values[i], "\x00"))})
	}
}
