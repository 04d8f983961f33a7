package flowcache

import "flowprobe/internal/flow"

// end exports a flow and removes it, with its other direction if it is paired.
func (c *Cache) end(id uint32, reason flow.EndReason) {
	if c.isFinished(id) && reason != flow.LackOfResources {
		reason = flow.EndOfFlow
	}
	c.export(id, reason)
	if c.entries[id].state&paired != 0 {
		c.remove(c.extras[id].other, false)
	}
	c.remove(id, false)
}

// export makes a record of what a flow has counted, and leaves it empty.
func (c *Cache) export(id uint32, reason flow.EndReason) {
	e, out := &c.entries[id], &c.out
	start, end, state := e.start, e.end, e.state
	if state&paired != 0 {
		if state&responder != 0 {
			id = c.extras[id].other
			e = &c.entries[id]
		}
		start, end, state = c.span(id)
	}
	if state&empty != 0 {
		return
	}
	out.Records = out.Records[:len(out.Records)+1]
	r := &out.Records[len(out.Records)-1]
	e.key.ExpandTuple(&r.Tuple, &c.addresses[id])
	c.contextOf(id).Expand(&r.Key)
	r.LabelBits, r.Reason, r.Biflow, r.MetadataAt = flow.LabelBits(e.state>>labelBitsAt&0xfff), reason.Exported(), false, 0
	r.Aggregation = e.key.Aggregation()
	c.take(e, &r.Counters)
	r.Start, r.End = start+c.skew, end+c.skew
	r.EgressAt, r.EgressCount, r.AllEgress = uint16(len(out.Egress)), 0, true
	if e.state&hasExits != 0 {
		c.exportExits(id, r)
	}
	if r.LabelCount > flow.TopLabels {
		r.DeepAt = uint16(len(out.Deep))
		out.Deep = append(out.Deep, c.deep[id])
	}
	if e.state&paired != 0 {
		c.exportReverse(c.extras[id].other, r)
	}
	if c.inspector != nil {
		c.exportMetadata(id, r)
	}
	c.ended[reason]++
	if out.Full() {
		c.Flush()
	}
}

// exportReverse adds the responder's half to a record, if it has packets.
func (c *Cache) exportReverse(id uint32, r *flow.Record) {
	e := &c.entries[id]
	if e.state&empty != 0 {
		return
	}
	r.Biflow, r.ReverseAt = true, uint16(len(c.out.Reverse))
	back := flow.Reverse{Ingress: c.contextOf(id).Ingress(), Egress: c.exits[c.firstExit(id)].iface}
	c.take(e, &back.Counters)
	c.dropExits(id)
	back.Start, back.End = back.Start+c.skew, back.End+c.skew
	c.out.Reverse = append(c.out.Reverse, back)
}

// take moves the counters out of an entry.
func (c *Cache) take(e *entry, to *flow.Counters) {
	if e.state&empty == 0 {
		to.Packets, to.Octets, to.Start, to.End = e.packets(), e.octets, e.start, e.end
		to.TCPFlags, to.TOS, to.MinTTL, to.MaxTTL = e.tcpFlags, e.tos, e.minTTL, e.maxTTL
	} else {
		*to = flow.Counters{}
	}
	e.macs.CopyTo(&to.MACs)
	if e.isOutbound() {
		c.egress.OutboundOnly -= to.Packets
		if e.isAggregate() {
			c.guard.CountAggregated(to.Packets)
		}
	}
	e.state |= empty
	e.start = e.end
}

// Flush emits the records made so far, even if there are none.
func (c *Cache) Flush() {
	c.emit(&c.out)
	c.out.Reset()
}

// Ended returns the number of records made, by reason.
func (c *Cache) Ended() [flow.EndReasons]uint64 { return c.ended }
