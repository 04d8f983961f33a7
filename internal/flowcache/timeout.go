package flowcache

import (
	"time"

	"flowprobe/internal/flow"
)

// Linger is how long a closed TCP connection stays, for its last ACK and any
// retransmission. A shorter idle timeout takes its place.
const Linger = 2 * time.Second

// lasts is the verdict on a flow that has not ended.
const lasts flow.EndReason = 0

// verdict returns the reason for which the flow's record has ended by now.
// Distances count in both directions, since a capture's time may step back.
func (c *Cache) verdict(id uint32, now int64) flow.EndReason {
	start, end, state := c.span(id)
	quiet := max(now-end, start-now)
	age := max(now-start, end-now)
	idle, reason := c.idle, flow.IdleTimeout
	if state&finished != 0 {
		reason = flow.EndOfFlow
		age -= c.linger // the active timeout must not part a FIN from its last ACK
		if quiet >= c.linger && c.closed(id, now) {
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
	return lasts
}

// expireBefore exports what has ended before p, a packet of flow id, and reports
// whether the flow has left the cache.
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
	reason := c.verdict(id, now)
	if reason == flow.ActiveTimeout {
		c.export(id, reason)
		reason = c.verdict(id, now)
	}
	if reason != lasts {
		c.end(id, reason)
	}
	return reason != lasts
}

// finish notes a FIN or RST. An RST ends the other direction too.
func (c *Cache) finish(id uint32, p *flow.Descriptor) {
	c.entries[id].state |= finished
	if p.TCPFlags&flow.RST == 0 {
		return
	}
	c.entries[id].state |= reset
	if other := c.opposite(id); other != none && p.Time-c.entries[other].end < c.idle {
		c.entries[other].state |= finished | reset
		c.sweep.expect(other, p.Time)
		if c.entries[other].state&paired != 0 {
			c.align(other)
		}
	}
}

// closed reports whether a finished flow can expect no more packets. While the
// other side has yet to send its FIN, this side still has to acknowledge it.
func (c *Cache) closed(id uint32, now int64) bool {
	e := &c.entries[id]
	if _, _, state := c.span(id); state&reset != 0 {
		return true
	} else if e.state&paired != 0 {
		return e.state&c.entries[c.extras[id].other].state&finished != 0
	}
	other := c.opposite(id)
	if other == none {
		return true
	}
	o := &c.entries[other]
	return now-o.end >= c.idle || o.state&finished != 0 && now-o.end >= c.linger
}

// opposite finds the flow that runs against flow id. What a host sends is the
// opposite of what it receives, though it has no ingress interface.
func (c *Cache) opposite(id uint32) uint32 {
	var back flow.Addresses
	key := c.reverseKey(id, &back)
	other := c.find(&key, c.hash.key(key.ShortKey))
	if other == none && c.quick.states&unlisted != 0 {
		if listed := c.listed(&key); c.entries[listed].isOutbound() != c.entries[id].isOutbound() && c.contextOf(listed).VLANs() == c.contextOf(id).VLANs() {
			other = listed
		}
	}
	if other == id {
		return none
	}
	return other
}

// reverseKey keeps any IPv6 addresses in back.
func (c *Cache) reverseKey(id uint32, back *flow.Addresses) wholeKey {
	key := c.keyOf(id)
	if key.Rest&flow.IsIPv6 != 0 {
		*back = flow.Addresses{key.addresses[2], key.addresses[3], key.addresses[0], key.addresses[1]}
	}
	key.ShortKey, key.addresses = key.Reverse(), back
	return key
}
