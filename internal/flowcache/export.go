package flowcache

import "flowprobe/internal/flow"

// end exports a flow and removes it, with its partner if it is paired. A finished TCP flow is reported as
// flow.EndOfFlow, unless it is evicted.
func (c *Cache) end(id uint32, reason flow.EndReason) {
	if c.isFinished(id) && reason != flow.LackOfResources {
		reason = flow.EndOfFlow
	}
	c.export(id, reason)
	if c.entries[id].state&paired != 0 {
		c.remove(c.extras[id].partner, false)
	}
	c.remove(id, false)
}

// export makes a record of what a flow and its partner have counted, if anything, and leaves them empty but in the
// cache. It flushes when the batch is full.
func (c *Cache) export(id uint32, reason flow.EndReason) {
	e, out := &c.entries[id], &c.out
	start, end := e.start, e.end
	state := e.state
	if state&paired != 0 {
		if state&responder != 0 { // a biflow's record has the initiator's key
			id = c.extras[id].partner
			e = &c.entries[id]
		}
		start, end, state = c.span(id)
	}
	if state&empty != 0 {
		return
	}
	out.Records = out.Records[:len(out.Records)+1]
	r := &out.Records[len(out.Records)-1] // it has the values of an earlier record
	e.key.ExpandTuple(&r.Tuple, &c.addresses[id])
	c.encapsulationOf(id).Expand(&r.Key)
	r.LabelBits = flow.LabelBits(e.state >> labelBitsAt & labelBitsMask)
	r.Reason = reason.Exported()
	r.Biflow = false
	r.MetadataAt = 0
	r.Aggregation = e.key.Aggregation()
	c.takeCounters(e, &r.Counters)
	r.Start, r.End = start+c.skew, end+c.skew
	r.EgressAt, r.EgressCount = uint16(len(out.Egress)), 0
	r.AllEgress = true
	if e.state&hasEgress != 0 {
		c.exportEgress(id, r)
	}
	if r.LabelCount > flow.TopLabels {
		r.DeepAt = uint16(len(out.Deep))
		out.Deep = append(out.Deep, c.deep[id])
	}
	if e.state&paired != 0 {
		c.exportReverse(c.extras[id].partner, r)
	}
	if c.inspector != nil {
		c.exportMetadata(id, r)
	}
	c.ended[reason]++
	if out.Full() {
		c.Flush()
	}
}

// exportReverse adds the responder's half, flow id, to a record, if the responder has packets.
func (c *Cache) exportReverse(id uint32, r *flow.Record) {
	e := &c.entries[id]
	if e.state&empty != 0 {
		return
	}
	r.Biflow = true
	r.ReverseAt = uint16(len(c.out.Reverse))
	back := flow.Reverse{Ingress: c.encapsulationOf(id).Ingress(), Egress: c.egressNodes[c.egressHead(id)].iface}
	c.takeCounters(e, &back.Counters)
	c.dropEgress(id)
	back.Start, back.End = back.Start+c.skew, back.End+c.skew
	c.out.Reverse = append(c.out.Reverse, back)
}

// takeCounters moves the counters out of an entry, and leaves it empty. Its outbound packets can then no longer
// turn out to be copies, so they leave EgressCounts.OutboundOnly.
func (c *Cache) takeCounters(e *entry, to *flow.Counters) {
	if e.state&empty == 0 {
		to.Packets, to.Octets = e.packets(), e.octets
		to.Start, to.End = e.start, e.end
		to.TCPFlags, to.TOS = e.tcpFlags, e.tos
		to.MinTTL, to.MaxTTL = e.minTTL, e.maxTTL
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
