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
	// Unmatched counts the teardowns that were counted in full, though files that were left unread may have updates.
	Unmatched uint64

	running generations[progress] // the unfinished flows
	connections

	// See SkipUntil.
	unreadUntil  time.Time
	readEarlier  func(since time.Time) (unreadUntil time.Time)
	isCatchingUp bool
}

// SkipUntil tells t that files with flows until end are left out, for being earlier than the time that is asked for.
// When a flow may have records in those files, Reduce calls readEarlier with the flow's start. That function gives
// Reduce the flows of the files that it cares to read, and returns the end of the files that are still left out.
func (t *Totals) SkipUntil(end time.Time, readEarlier func(since time.Time) (unreadUntil time.Time)) {
	t.unreadUntil, t.readEarlier = end, readEarlier
}

// catchUp has the files read that were left out, and that may have earlier records of v's flow.
func (t *Totals) catchUp(v *Flow) {
	since := v.Start
	if !v.HasAll(HasDuration) {
		since = time.Time{} // the record does not say how old its flow is
	}
	if t.readEarlier != nil && !t.isCatchingUp && since.Before(t.unreadUntil) {
		t.isCatchingUp = true
		t.unreadUntil = t.readEarlier(since)
		t.isCatchingUp = false
	}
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
//
// A firewall's teardown is reduced likewise, by its connection's updates; see connectionCounters.
func (t *Totals) Reduce(v *Flow) {
	switch {
	case v.HasAll(isConnectionReport):
		t.catchUp(v)
		t.reduceConnection(v)
	case v.HasAll(HasTotals | hasIdentity):
		t.catchUp(v)
		t.reduceRunning(v)
	}
}

// counters returns the places of v's counts, by quantity.
func (v *Flow) counters() [quantities]*uint64 {
	return [...]*uint64{&v.Packets, &v.Octets, &v.ReversePackets, &v.ReverseOctets}
}

func (t *Totals) reduceRunning(v *Flow) {
	type identity struct {
		key      flow.Key
		exporter string
		id       uint64
	}
	id := identity{v.Key, v.Exporter, v.identity}
	key := flowHash{maphash.Comparable(seed, id), maphash.Comparable(secondSeed, id)}
	p, known := t.running.take(key)
	for quantity, n := range v.counters() {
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
	if !v.HasAll(HasEnded) {
		t.Overflowed = t.running.put(key, p, MaxRunning) || t.Overflowed
	}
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
