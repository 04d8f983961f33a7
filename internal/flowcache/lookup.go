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
	// maxBatch is the most packets in one call of Update.
	maxBatch = flow.MaxDescriptors
	// longKeyFlags mark a key with parts outside its entry: IPv6 addresses, or an encapsulation without a number.
	longKeyFlags = flow.IsIPv6 | flow.OwnEncapsulation
)

// lookup is what the stages have found out about each packet of a batch.
type lookup struct {
	hashes [maxBatch]uint32
	at     [maxBatch]uint32 // after locate, the packet's home bucket; after guess, its likeliest entry or none
	lead   int              // the steps between two stages, which is the time that a prefetch has to complete
	misses int              // how many packets of the batch had no guess
}

// quickLimits says which packets must leave the quick path.
type quickLimits struct {
	states   state // a packet leaves if its entry has any of these flags
	tcpFlags uint8 // or if the packet has any of these
	// A packet must come less than idle after its entry's last packet, and less than active after the first.
	idle, active int64
	// stopAtNew ends a run of steps at a packet that was just guessed to
	// have no entry, so that countAll can prefetch more for it.
	stopAtNew bool
}

// advancePortably runs the steps from the given one on. It returns the first step that needs the help of countAll,
// which has then located and guessed but not counted. If no step does, it returns in.Len+2*lead. lookup_amd64.s
// does the same.
func (c *Cache) advancePortably(in *flow.Descriptors, step int) int {
	l := &c.lookup
	n, lead := uint(in.Len), l.lead
	for ; step < in.Len+2*lead; step++ {
		nextBucket, nextEntry := &c.index[0], &c.entries[none] // harmless to prefetch
		stop := false
		if i := uint(step); i < n {
			i %= maxBatch // changes nothing, but spares the bounds checks
			l.hashes[i] = c.hash.key(in.Packets[i].Key)
			l.at[i] = c.index.home(l.hashes[i])
			nextBucket = &c.index[l.at[i]]
		}
		if i := uint(step - lead); i < n {
			i %= maxBatch
			id := c.index.guess(l.at[i], l.hashes[i])
			l.at[i] = id
			nextEntry = &c.entries[id]
			if in.Packets[i].Key.Rest&longKeyFlags != 0 {
				c.prefetchLongKey(id, in.Packets[i].Key)
			}
			stop = id == none && c.quick.stopAtNew
		}
		prefetch.Two(nextBucket, nextEntry)
		if i := uint(step - 2*lead); stop || i < n && !c.countQuickly(in, i%maxBatch) {
			break
		}
	}
	return step
}

// prefetchLongKey prefetches the parts of a key that lie outside its entry.
func (c *Cache) prefetchLongKey(id uint32, key flow.ShortKey) {
	if key.Rest&flow.IsIPv6 != 0 {
		prefetch.One(&c.addresses[id])
	}
	if key.Rest&flow.OwnEncapsulation != 0 {
		prefetch.One(&c.extras[id])
	}
}

// countQuickly adds packet i to its likeliest entry if the entry has its key and the quickLimits allow it. It
// reports whether it did. If not, it has changed nothing.
func (c *Cache) countQuickly(in *flow.Descriptors, i uint) bool {
	p, id := &in.Packets[i], c.lookup.at[i]
	q := &c.quick
	e := &c.entries[id]
	switch {
	case e.key != p.Key, e.state&q.states != 0, p.TCPFlags&q.tcpFlags|p.Rare != 0,
		uint64(p.Time-e.end) >= uint64(q.idle), p.Time-e.start >= q.active,
		p.Key.Rest&flow.IsIPv6 != 0 && !c.addresses[id].Equal(&in.Addresses[i]),
		p.Key.Rest&flow.OwnEncapsulation != 0 && c.extras[id].encapsulation != in.Extras[i].Encapsulation:
		return false
	}
	e.add(p)
	e.end = p.Time
	return true
}
