package flowcache

// This file is the quick path: it finds each packet's entry, and counts the
// packets that merely add to one, as nearly all do.
//
// Finding an entry takes two cache misses, one for its bucket and one for the
// entry itself. So a batch passes through three stages, which run at once on
// different packets. Step s of a batch does this:
//
//	packet s           locate: hash the key, and prefetch its bucket
//	packet s - lead    guess:  read the bucket, and prefetch the likeliest entry
//	packet s - 2*lead  count:  compare the key, and add to the entry
//
// The misses thus overlap with work. The best lead differs by CPU: see tuner.go.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
)

const (
	// stride is the most packets of one batch.
	stride = flow.MaxDescriptors
	// beyond are the flags of a key that has more than its entry holds.
	beyond = flow.IsIPv6 | flow.OwnEncapsulation
)

// lookup is what the stages have found out about each packet of a batch.
type lookup struct {
	hashes [stride]uint32
	at     [stride]uint32 // its bucket, and then its likeliest entry or none
	lead   int            // how many steps a prefetch has to complete
	misses int            // packets for which no entry was guessed
}

// quickLimits says which packets must leave the quick path.
type quickLimits struct {
	states   state // of their entries
	tcpFlags uint8
	// A packet must come less than idle after its entry's last, and less than active after its first.
	idle, active int64
	// stopAtNew ends a run of steps at a packet that was just guessed to
	// have no entry, so that Update can prefetch more for it.
	stopAtNew bool
}

// advancePortably runs the steps from the given one on, and returns the first
// that needs Update's help, or else in.Len+2*lead. That step has located and
// guessed, but has not counted. lookup_amd64.s does the same.
func (c *Cache) advancePortably(in *flow.Descriptors, step int) int {
	n, l, lead := uint(in.Len), &c.lookup, c.lookup.lead
	for ; step < in.Len+2*lead; step++ {
		nextBucket, nextEntry, stop := &c.index[0], &c.entries[none], false
		if i := uint(step); i < n {
			i %= stride // which spares the bounds checks
			l.hashes[i] = c.hash.key(in.Packets[i].Key)
			l.at[i] = c.index.home(l.hashes[i])
			nextBucket = &c.index[l.at[i]]
		}
		if i := uint(step - lead); i < n {
			i %= stride
			id := c.index.guess(l.at[i], l.hashes[i])
			l.at[i] = id
			nextEntry = &c.entries[id]
			if in.Packets[i].Key.Rest&beyond != 0 {
				c.prefetchBeyond(id, in.Packets[i].Key)
			}
			stop = id == none && c.quick.stopAtNew
		}
		prefetch.Two(nextBucket, nextEntry)
		if i := uint(step - 2*lead); stop || i < n && !c.countQuickly(in, i%stride) {
			break
		}
	}
	return step
}

// prefetchBeyond prefetches the parts of a key that lie outside its entry.
func (c *Cache) prefetchBeyond(id uint32, key flow.ShortKey) {
	if key.Rest&flow.IsIPv6 != 0 {
		prefetch.One(&c.addresses[id])
	}
	if key.Rest&flow.OwnEncapsulation != 0 {
		prefetch.One(&c.extras[id])
	}
}

// countQuickly adds the ith packet to its likeliest entry, and reports whether
// that was all there was to do. If not, it has changed nothing.
func (c *Cache) countQuickly(in *flow.Descriptors, i uint) bool {
	p, id, q := &in.Packets[i], c.lookup.at[i], &c.quick
	e := &c.entries[id]
	switch {
	case e.key != p.Key, e.state&q.states != 0, p.TCPFlags&q.tcpFlags|p.Rare != 0,
		uint64(p.Time-e.end) >= uint64(q.idle), p.Time-e.start >= q.active,
		p.Key.Rest&flow.IsIPv6 != 0 && !c.addresses[id].Equal(&in.Addresses[i]),
		p.Key.Rest&flow.OwnEncapsulation != 0 && c.extras[id].context != in.Extras[i].Encapsulation:
		return false
	}
	e.add(p)
	e.end = p.Time
	return true
}
