package flowcache

import (
	"time"

	"flowprobe/internal/flow"
)

// Linger is how long a closed TCP connection stays, for its last ACK and any
// retransmission. A shorter idle timeout takes its place.
const Linger = 2 * time.Second

// stillOpen is the result of endReason for a record that has not ended.
const stillOpen flow.EndReason = 0

// endReason returns the reason for which the flow's record has ended by now, or stillOpen. Distances in time count
// in both directions, since a capture's clock may step back.
func (c *Cache) endReason(id uint32, now int64) flow.EndReason {
	start, end, state := c.span(id)
	quiet := max(now-end, start-now)
	age := max(now-start, end-now)
	idle := c.idle
	reason := flow.IdleTimeout
	if state&finished != 0 {
		reason = flow.EndOfFlow
		age -= c.linger // the active timeout must not separate a FIN from its last ACK
		if quiet >= c.linger && c.isClosed(id, now) {
			idle = c.linger
		}
	}
	// If both timeouts have passed, the one that passed first names the reason.
	overIdle, overActive := quiet-idle, age-c.active
	switch {
	case overActive >= 0 && overActive > overIdle && state&empty == 0:
		return flow.ActiveTimeout
	case overIdle >= 0:
		return reason
	}
	return stillOpen
}

// expireBefore exports any record of flow id that has ended before packet p, and reports whether the flow has left
// the cache.
func (c *Cache) expireBefore(id uint32, p *flow.Descriptor) (gone bool) {
	if p.TCPFlags&flow.SYN != 0 && c.isFinished(id) {
		c.end(id, flow.EndOfFlow) // a new connection on the same ports
		return true
	}
	return c.expire(id, p.Time)
}

// expire applies the timeouts to a flow and reports whether it has left the
// cache. The active timeout ends only the record: the flow keeps its state.
func (c *Cache) expire(id uint32, now int64) (gone bool) {
	reason := c.endReason(id, now)
	if reason == flow.ActiveTimeout {
		c.export(id, reason)
		reason = c.endReason(id, now)
	}
	if reason != stillOpen {
		c.end(id, reason)
	}
	return reason != stillOpen
}

// finish marks a flow as finished by p, which has FIN or RST. An RST finishes the other direction too.
func (c *Cache) finish(id uint32, p *flow.Descriptor) {
	c.entries[id].state |= finished
	if p.TCPFlags&flow.RST == 0 {
		return
	}
	c.entries[id].state |= reset
	if other := c.opposite(id); other != none && p.Time-c.entries[other].end < c.idle {
		c.entries[other].state |= finished | reset
		c.sweep.schedule(other, p.Time)
		if c.entries[other].state&paired != 0 {
			c.updateFollows(other)
		}
	}
}

// isClosed reports whether a finished flow can expect no more packets. While the other side has yet to send its
// FIN, this side still has to acknowledge it.
func (c *Cache) isClosed(id uint32, now int64) bool {
	e := &c.entries[id]
	if _, _, state := c.span(id); state&reset != 0 {
		return true
	} else if e.state&paired != 0 {
		return e.state&c.entries[c.extras[id].partner].state&finished != 0
	}
	other := c.opposite(id)
	if other == none {
		return true
	}
	o := &c.entries[other]
	return now-o.end >= c.idle || o.state&finished != 0 && now-o.end >= c.linger
}

// opposite returns the flow in the other direction with the same encapsulation, or none. Once outbound packets have
// been seen, what a host sends is also the opposite of what it receives on the same VLANs, though it has no ingress
// interface.
func (c *Cache) opposite(id uint32) uint32 {
	var back flow.Addresses
	key := c.reverseKey(id, &back)
	other := c.find(&key, c.hash.key(key.ShortKey))
	hasSeenOutbound := c.quick.states&unlisted != 0 // countOutbound sets the flag
	if other == none && hasSeenOutbound {
		listed := c.findListed(&key)
		crossesHost := c.entries[listed].isOutbound() != c.entries[id].isOutbound()
		if crossesHost && c.encapsulationOf(listed).VLANs() == c.encapsulationOf(id).VLANs() {
			other = listed
		}
	}
	if other == id {
		return none
	}
	return other
}

// reverseKey returns the key of the packets that answer flow id. It stores any IPv6 addresses in back, which the
// key points to.
func (c *Cache) reverseKey(id uint32, back *flow.Addresses) wholeKey {
	key := c.keyOf(id)
	if key.Rest&flow.IsIPv6 != 0 {
		*back = flow.Addresses{key.addresses[2], key.addresses[3], key.addresses[0], key.addresses[1]}
	}
	key.ShortKey = key.Reverse()
	key.addresses = back
	return key
}
