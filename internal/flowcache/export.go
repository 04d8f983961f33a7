package flowcache

import "flowprobe/internal/flow"

// end exports a flow and removes it, with its other direction if it is paired.
func (c *Cache) end(id uint32, reason flow.EndReason) {
	if c.state(id)&finished != 0 && reason != flow.LackOfResources {
		reason = flow.EndOfFlow
	}
	c.export(id, reason)
	if e := &c.entries[id]; e.state&paired != 0 {
		c.remove(e.link)
	}
	c.remove(id)
}

// export makes a record of what a flow has counted, and leaves it empty.
func (c *Cache) export(id uint32, reason flow.EndReason) {
	e := &c.entries[id]
	if e.state&(paired|responder) == paired|responder {
		id, e = e.link, &c.entries[e.link]
	}
	start, end, state := c.span(e)
	if state&empty != 0 {
		return
	}
	out := &c.out
	out.Records = out.Records[:len(out.Records)+1]
	r := &out.Records[len(out.Records)-1]
	r.Key, r.LabelBits, r.Reason = e.Key, e.labelBits, reason
	c.take(e, &r.Counters)
	r.Start, r.End = start+c.skew, end+c.skew
	c.exportExits(e, r)
	if e.LabelCount > flow.TopLabels {
		r.DeepAt = uint16(len(out.Deep))
		out.Deep = append(out.Deep, c.deep[id])
	}
	r.Biflow = e.state&paired != 0 && c.entries[e.link].state&empty == 0
	if r.Biflow {
		r.ReverseAt = uint16(len(out.Reverse))
		o := &c.entries[e.link]
		back := flow.Reverse{Ingress: o.Ingress, Egress: c.exits[o.exits].iface}
		c.take(o, &back.Counters)
		c.dropExits(o)
		back.Start, back.End = back.Start+c.skew, back.End+c.skew
		out.Reverse = append(out.Reverse, back)
	}
	c.ended[reason]++
	if out.Full() {
		c.Flush()
	}
}

// take moves the counters out of an entry.
func (c *Cache) take(e *entry, to *flow.Counters) {
	if e.state&empty == 0 {
		*to = e.Counters
	} else {
		*to = flow.Counters{MACs: e.MACs}
	}
	if e.Outbound {
		c.egress.OutboundOnly -= to.Packets
	}
	e.state |= empty
	e.Start = e.End
}

// Flush emits the records made so far, even if there are none.
func (c *Cache) Flush() {
	c.emit(&c.out)
	c.out.Reset()
}

// Ended returns the number of records made, by reason.
func (c *Cache) Ended() [flow.EndReasons]uint64 { return c.ended }
