package app

// This file tells where connections begin, and times their handshakes.

import (
	"time"

	"flowprobe/internal/flow"
)

// synchronize takes a SYN or a SYN-ACK.
func (r *Reader) synchronize(sequence, acknowledged uint32, isReply bool) {
	s := r.side
	role, clients := isClient, sequence
	if isReply {
		role, clients = isServer, acknowledged-1
	}
	if s.isOfAnother(sequence, clients) {
		r.reconnect()
	}
	if s.phase == done {
		return
	}
	if !s.is(isTimed) { // of repeated SYNs, the last is likeliest to be the one that is answered
		s.at, s.sequence, s.flags = r.brief.Time, clients, s.flags&^(isClient|isServer)|role
		r.time(isReply)
	}
	if !s.is(hasData) || s.is(isLoose) {
		r.restart(sequence + 1)
		s.flags &^= isLoose
		r.drain()
	}
}

// isOfAnother reports whether a side has had a connection that a SYN does not belong to.
// With Fast Open, a repeated SYN-ACK may acknowledge a segment more or less.
func (s *side) isOfAnother(sequence, clients uint32) bool {
	const segment = 1500
	switch {
	case s.is(isClient):
		return clients != s.sequence && (s.is(hasData|isTimed) || s.phase == done)
	case s.is(isServer):
		return clients-s.sequence+segment > 2*segment && (s.is(hasData) || s.phase == done)
	}
	return s.phase == done && !s.is(hasData) || s.is(hasData) && s.next-sequence > window
}

// reconnect takes a new connection on ports whose last one was not seen to end.
// Its packets must not count under that one's name.
func (r *Reader) reconnect() {
	partner := r.flows.Partner(r.id)
	if r.side.shown|r.sides[partner].shown != 0 {
		r.flows.Cut(r.id, flow.EndOfFlow)
	}
	r.Forget(r.id, false)
	if other := &r.sides[partner]; !other.is(isClient) || other.is(hasData|isTimed) { // or else it has just begun anew
		r.Forget(partner, false)
	}
}

// time sets the round trip, once both SYNs are there. Processors capture
// independently, so they may come in either order.
func (r *Reader) time(isReply bool) {
	const maxSYNData = 1 << 16
	if !r.wants.Has(RTT) || !isReply && r.brief.Time-r.orphanAt > int64(time.Second) {
		return
	}
	clientID, serverID := r.id, r.flows.Opposite(r.id)
	if isReply {
		clientID, serverID = serverID, clientID
	}
	client, server := &r.sides[clientID], &r.sides[serverID]
	switch {
	case client.is(isTimed):
	case client.is(isClient) && server.is(isServer) && server.sequence-client.sequence < maxSYNData && server.at >= client.at:
		client.at, client.flags, client.shown = (server.at-client.at)/int64(time.Millisecond), client.flags|isTimed, client.shown|1<<flow.RoundTrip
		r.hasShown.add(clientID)
		r.Counts.Read[RTT]++
	case isReply:
		r.orphanAt = r.brief.Time
	}
}
