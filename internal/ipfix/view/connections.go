package view

// This file counts a firewall's connection once, though its updates and its teardown both report its traffic.

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
	"time"

	"flowprobe/internal/ipfix"
)

const (
	// maxTornDown is the number of torn-down connections that are remembered at least, for updates that come late.
	maxTornDown = 1 << 14
	// maxFirewalls is the most exporters that are remembered to send updates.
	maxFirewalls = 1 << 16
)

// connectionCounters are the elements in which Cisco's ASA gives a delta in an update, but the whole connection's
// count in a teardown. Firewalls that use the delta counters mean a delta in both.
var connectionCounters = []ipfix.ElementID{
	ipfix.InitiatorPackets, ipfix.InitiatorOctets, ipfix.ResponderPackets, ipfix.ResponderOctets,
}

// connectionCountersOf returns the counts for which a template with a firewall's event has only connectionCounters.
func connectionCountersOf(t *ipfix.Template) Presence {
	var own, others Presence
	var hasEvent bool
	for _, f := range t.Fields {
		switch m := meanings[f.ID]; {
		case f.Length == 0:
		case m.role == firewallEvent:
			hasEvent = true
		case slices.Contains(connectionCounters, f.ID):
			own |= m.has
		case m.role == counter:
			others |= m.has
		}
	}
	if !hasEvent {
		return 0
	}
	return own &^ others
}

// identifyConnection marks the view of an update or a teardown as one of a connection's reports. It must be called
// while v.Start is still the record's own.
func (v *scratch) identifyConnection(p *plan) {
	switch v.Event {
	case FlowDeleted:
		v.Has |= HasTotals
	case FlowCreated, FlowUpdated:
	default:
		return
	}
	v.Has |= isConnectionReport
	v.totals |= p.connection
	switch {
	case v.uptimes[startTime].set:
		v.reportedStart = v.uptimes[startTime].n
	case !v.Start.IsZero():
		v.reportedStart = uint64(v.Start.UnixMilli())
	}
}

// connections is the part of Totals that follows firewalls' connections.
type connections struct {
	open, tornDown generations[connection]
	sendsUpdates   map[string]bool // by exporter
	hasStartless   bool            // some update has had no start
}

// connection is what the records of one connection have reported so far.
type connection struct {
	// ahead is the sum of the updates less the teardown's total. The greater of the two has been counted, so the
	// order of the records does not change the result.
	ahead [quantities]int64
	end   int64 // of the latest record, in milliseconds since 1970
}

// connectionKey returns the hash of v's connection. The 5-tuple and the start tell apart the uses of one id.
func connectionKey(v *Flow, start uint64) flowHash {
	b := make([]byte, 0, 128) // one run of bytes is hashed faster than a struct's fields
	b = append(append(b, v.Src[:]...), v.Dst[:]...)
	b = binary.LittleEndian.AppendUint64(b, uint64(v.SrcPort)<<24|uint64(v.DstPort)<<8|uint64(v.Protocol))
	b = binary.LittleEndian.AppendUint64(b, v.identity)
	b = binary.LittleEndian.AppendUint64(b, start)
	b = append(b, v.Exporter...)
	return flowHash{maphash.Bytes(seed, b), maphash.Bytes(secondSeed, b)}
}

// reduceConnection is Reduce for an update or a teardown.
func (t *Totals) reduceConnection(v *Flow) {
	isTeardown := v.Event == FlowDeleted
	key := connectionKey(v, v.reportedStart)
	c, isOpen := t.open.take(key)
	if !isOpen && isTeardown && t.hasStartless { // only the teardown's template may have the start
		c, isOpen = t.open.take(connectionKey(v, 0))
	}
	var wasTornDown bool
	if !isOpen {
		c, wasTornDown = t.tornDown.take(key)
	}
	// Updates in files that were left unread cannot be subtracted. A firewall that sends updates reports all of a
	// long connection in them, though, so its teardown has nothing to add.
	hasUnreadPast := isTeardown && v.Start.Before(t.unreadUntil)
	addsNothing := hasUnreadPast && t.sendsUpdates[v.Exporter]
	if hasUnreadPast && !addsNothing && !t.isCatchingUp {
		t.Unmatched++
	}
	for quantity, n := range v.counters() {
		if v.totals&(HasPackets<<quantity) != 0 {
			*n = c.add(quantity, *n, isTeardown)
			if addsNothing {
				*n = 0
			}
		}
	}
	if isOpen && !v.Start.IsZero() && c.end > v.Start.UnixMilli() && c.end < v.End.UnixMilli() {
		v.Start = time.UnixMilli(c.end).UTC()
	}
	c.end = max(c.end, v.End.UnixMilli())
	if v.Event == FlowUpdated {
		t.noteUpdate(v)
	}
	switch {
	case !isTeardown && !wasTornDown:
		t.Overflowed = t.open.put(key, c, MaxRunning) || t.Overflowed
	case c.ahead != [quantities]int64{}:
		t.tornDown.put(key, c, maxTornDown)
	}
}

// add takes in a count of an update or of the teardown, and returns the part of it that the other has not reported.
func (c *connection) add(quantity int, n uint64, isTeardown bool) (unreported uint64) {
	const limit = 1 << 61 // keeps absurd counts from overflowing
	ahead, sign := &c.ahead[quantity], int64(1)
	if isTeardown {
		sign = -1
	}
	reported := uint64(max(-sign**ahead, 0))
	*ahead = min(max(*ahead+sign*int64(min(n, limit)), -limit), limit)
	return n - min(n, reported)
}

func (c *connections) noteUpdate(v *Flow) {
	c.hasStartless = c.hasStartless || v.reportedStart == 0
	if c.sendsUpdates == nil {
		c.sendsUpdates = map[string]bool{}
	}
	if !c.sendsUpdates[v.Exporter] && len(c.sendsUpdates) < maxFirewalls {
		c.sendsUpdates[v.Exporter] = true
	}
}
