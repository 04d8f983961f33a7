package flowcache

import "flowprobe/internal/flow"

// end exports a flow and removes it.
func (c *Cache) end(id uint32, reason flow.EndReason) {
	if c.entries[id].state&finished != 0 && reason != flow.LackOfResources {
		reason = flow.EndOfFlow
	}
	c.export(id, reason)
	c.remove(id)
}

// export makes a record of what a flow has counted, and leaves it empty.
func (c *Cache) export(id uint32, reason flow.EndReason) {
	e := &c.entries[id]
	if e.state&empty != 0 {
		return
	}
	out := &c.out
	out.Records = out.Records[:len(out.Records)+1]
	r := &out.Records[len(out.Records)-1]
	r.Key, r.Counters, r.LabelBits, r.Reason = e.Key, e.Counters, e.labelBits, reason
	if e.LabelCount > flow.TopLabels {
		r.DeepAt = uint16(len(out.Deep))
		out.Deep = append(out.Deep, c.deep[id])
	}
	e.state |= empty
	e.Start = e.End
	c.ended[reason]++
	if out.Full() {
		c.Flush()
	}
}

// Flush emits the records made so far, even if there are none.
func (c *Cache) Flush() {
	c.emit(&c.out)
	c.out.Reset()
}

// Ended returns the number of records made, by reason.
func (c *Cache) Ended() [flow.EndReasons]uint64 { return c.ended }
