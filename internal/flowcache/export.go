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
	e.take(&r.Counters)
	r.Start, r.End = start, end
	if e.LabelCount > flow.TopLabels {
		r.DeepAt = uint16(len(out.Deep))
		out.Deep = append(out.Deep, c.deep[id])
	}
	if r.Biflow = e.state&paired != 0 && c.entries[e.link].state&empty == 0; r.Biflow {
		r.ReverseAt = uint16(len(out.Reverse))
		out.Reverse = append(out.Reverse, flow.Counters{})
		c.entries[e.link].take(&out.Reverse[r.ReverseAt])
	}
	c.ended[reason]++
	if out.Full() {
		c.Flush()
	}
}

// take moves the counters out of an entry.
func (e *entry) take(to *flow.Counters) {
	if e.state&empty == 0 {
		*to = e.Counters
	} else {
		*to = flow.Counters{MACs: e.MACs}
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
