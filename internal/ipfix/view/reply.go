package view

import "time"

// reverseFields is what a biflow record (RFC 5103) says of its reverse direction, besides the counts.
type reverseFields struct {
	has        Presence     // HasFlags, or nothing
	times      [2]time.Time // by startTime and endTime
	interfaces [2]uint32    // by reverseIngress and reverseEgress
	tcpFlags   uint8
}

// The details of the role reverseInterface.
const (
	reverseIngress = iota
	reverseEgress
)

// takeReverse takes a field of the reverse direction. Its value is b, and n as an integer.
func (v *scratch) takeReverse(role role, detail uint8, b []byte, n uint64) {
	v.reverse = &v.reverseFields
	switch t := timeType(detail); {
	case role == reverseTCPFlags:
		v.reverse.tcpFlags = uint8(n)
		v.reverse.has |= HasFlags
	case role == reverseInterface:
		v.reverse.interfaces[detail] = uint32(n)
	case t.Valid(b):
		v.reverse.times[whichTime(detail)] = t.Time(b)
	}
}

// mirroredPresence has the pairs of facts that change places in the reverse direction.
var mirroredPresence = [...][2]Presence{
	{HasSrc, HasDst}, {HasSrcPort, HasDstPort}, {HasSrcMAC, HasDstMAC},
	{HasPackets, HasReversePackets}, {HasOctets, HasReverseOctets},
}

// IsOnlyReply reports whether v is a biflow that counts nothing in its forward direction, which is then no flow.
func (v *Flow) IsOnlyReply() bool {
	return v.Packets == 0 && v.Octets == 0 && (v.ReversePackets > 0 || v.ReverseOctets > 0)
}

// Reply sets back to the reverse direction of v, as a flow of its own, and reuses the storage of back.Egress.
// If v counts nothing in that direction, Reply reports false and leaves back as it is.
func (v *Flow) Reply(back *Flow) bool {
	if v.ReversePackets == 0 && v.ReverseOctets == 0 {
		return false
	}
	reverse := v.reverse
	if reverse == nil { // as in a firewall's records: the replies go back the way that the requests came
		reverse = &reverseFields{interfaces: [2]uint32{reverseEgress: v.Ingress}}
		if len(v.Egress) > 0 {
			reverse.interfaces[reverseIngress] = v.Egress[0]
		}
	}
	egress := back.Egress[:0]
	*back = *v
	back.IsReply = true
	back.Key = v.Reverse()
	back.PrefixLengths[0], back.PrefixLengths[1] = v.PrefixLengths[1], v.PrefixLengths[0]
	back.NAT = v.NAT.ofReply()
	back.direction = v.replyDirection()
	back.Packets, back.Octets = v.ReversePackets, v.ReverseOctets
	back.ReversePackets, back.ReverseOctets = 0, 0
	copy(back.MACs[:], v.MACs[6:])
	copy(back.MACs[6:], v.MACs[:6])
	for _, pair := range &mirroredPresence {
		back.setPresence(pair[0], v.HasAll(pair[1]))
		back.setPresence(pair[1], v.HasAll(pair[0]))
	}
	back.TCPFlags = reverse.tcpFlags
	back.setPresence(HasFlags, reverse.has&HasFlags != 0)
	back.Ingress = reverse.interfaces[reverseIngress]
	back.setPresence(HasIngress, back.Ingress != 0)
	back.Egress = egress
	if reverse.interfaces[reverseEgress] != 0 {
		back.Egress = append(back.Egress, reverse.interfaces[reverseEgress])
	}
	// With running totals, v's times stay, since Totals may have cut them to the span that the counts are of.
	start, end := reverse.times[startTime], reverse.times[endTime]
	if start.Unix() > 0 && !end.IsZero() && !v.HasAll(HasTotals) {
		if v.fitsReply(start, end) {
			back.Start, back.End = start, end
			back.Duration = end.Sub(start)
		} else {
			back.Has |= HasFalseTime
		}
	}
	return true
}
