package app

// This file tells where connections begin, and times their handshakes.

import (
	"time"

	"flowprobe/internal/flow"
)

// readSYN handles a SYN or, with isReply, a SYN-ACK. It gives the current side its role and the start of its
// stream, and measures the round trip. If the SYN is of a new connection, it forgets the old one first.
func (r *Reader) readSYN(sequence, acknowledged uint32, isReply bool) {
	s := r.side
	role := isClient
	clientISN := sequence
	if isReply {
		role = isServer
		clientISN = acknowledged - 1
	}
	if s.hadOtherConnection(sequence, clientISN) {
		r.reconnect()
	}
	if s.phase == done {
		return
	}
	if !s.is(isTimed) { // of repeated SYNs, the last is likeliest to be the one that is answered
		s.timeOrRTT = r.descriptor.Time
		s.clientISN = clientISN
		s.flags = s.flags&^(isClient|isServer) | role
		r.measureRoundTrip(isReply)
	}
	if !s.is(hasData) || s.is(isMidstream) {
		r.restart(sequence + 1)
		s.flags &^= isMidstream
		r.readBuffered()
	}
}

// hadOtherConnection reports whether a side's state is of an earlier connection than a SYN with these numbers. With
// TCP Fast Open, a repeated SYN-ACK may acknowledge up to a segment more or less than the first.
func (s *side) hadOtherConnection(sequence, clientISN uint32) bool {
	const segment = 1500
	switch {
	case s.is(isClient):
		return clientISN != s.clientISN && (s.is(hasData|isTimed) || s.phase == done)
	case s.is(isServer):
		return clientISN-s.clientISN+segment > 2*segment && (s.is(hasData) || s.phase == done)
	}
	return s.phase == done && !s.is(hasData) || s.is(hasData) && s.next-sequence > window
}

// reconnect handles a new connection on ports whose last connection was not seen to end. It ends the record, if
// that has metadata, so that the new packets do not count under the old connection's values.
func (r *Reader) reconnect() {
	partner := r.flows.Partner(r.id)
	if r.side.fields|r.sides[partner].fields != 0 {
		r.flows.Cut(r.id, flow.EndOfFlow)
	}
	r.Forget(r.id, false)
	// A partner that is a client without data or a round trip has just sent the new connection's SYN.
	if other := &r.sides[partner]; !other.is(isClient) || other.is(hasData|isTimed) {
		r.Forget(partner, false)
	}
}

// measureRoundTrip gives the client's side its round trip, once both the SYN and the SYN-ACK have been seen. CPUs
// capture independently, so the two may arrive in either order. To save a look-up for each SYN, a SYN looks for its
// reply only within a second of an unmatched SYN-ACK.
func (r *Reader) measureRoundTrip(isReply bool) {
	const maxSYNData = 1 << 16
	if !r.wants.Has(RTT) || !isReply && r.descriptor.Time-r.unmatchedReplyAt > int64(time.Second) {
		return
	}
	clientID, serverID := r.id, r.flows.Opposite(r.id)
	if isReply {
		clientID, serverID = serverID, clientID
	}
	client, server := &r.sides[clientID], &r.sides[serverID]
	switch {
	case client.is(isTimed):
	case client.is(isClient) && server.is(isServer) &&
		server.clientISN-client.clientISN < maxSYNData && server.timeOrRTT >= client.timeOrRTT:
		client.timeOrRTT = (server.timeOrRTT - client.timeOrRTT) / int64(time.Millisecond)
		client.flags |= isTimed
		client.fields |= 1 << flow.RoundTrip
		r.mayHaveValues.add(clientID)
		r.Counts.Read[RTT]++
	case isReply:
		r.unmatchedReplyAt = r.descriptor.Time
	}
}
