package view

import (
	"time"

	"flowprobe/internal/ipfix"
)

// replyFacts is what a biflow says of its other direction, besides the counts.
type replyFacts struct {
	has        Presence
	times      [2]time.Time
	interfaces [2]uint32
	tcpFlags   uint8
}

func (v *reading) takeReply(role role, detail uint8, b []byte, n uint64) {
	v.reply = &v.replyFacts
	switch t := ipfix.TypeDateTimeSeconds + ipfix.Type(detail&3); {
	case role == replyTransport:
		v.reply.tcpFlags, v.reply.has = uint8(n), v.reply.has|HasFlags
	case role == replyInterface:
		v.reply.interfaces[detail] = uint32(n)
	case t.Valid(b):
		v.reply.times[detail>>2] = t.Time(b)
	}
}

// Reply makes back the other direction of v, as a flow of its own. It reports whether there is one.
func (v *Flow) Reply(back *Flow) bool {
	if v.ReversePackets == 0 && v.ReverseOctets == 0 {
		return false
	}
	egress, reply := back.Egress[:0], v.reply
	if reply == nil { // a firewall's replies go back the way that the requests came
		reply = &replyFacts{interfaces: [2]uint32{1: v.Ingress}}
		if len(v.Egress) > 0 {
			reply.interfaces[0] = v.Egress[0]
		}
	}
	*back = *v
	back.Key, back.Egress = v.Reverse(), egress
	back.Packets, back.Octets, back.ReversePackets, back.ReverseOctets = v.ReversePackets, v.ReverseOctets, 0, 0
	copy(back.MACs[:], v.MACs[6:])
	copy(back.MACs[6:], v.MACs[:6])
	for _, pair := range [...][2]Presence{{HasSrc, HasDst}, {HasSrcPort, HasDstPort}, {HasSrcMAC, HasDstMAC}, {HasPackets, HasReversePackets}, {HasOctets, HasReverseOctets}} {
		back.note(pair[0], v.HasAll(pair[1]))
		back.note(pair[1], v.HasAll(pair[0]))
	}
	back.TCPFlags, back.Ingress = reply.tcpFlags, reply.interfaces[0]
	back.note(HasFlags, reply.has&HasFlags != 0)
	back.note(HasIngress, back.Ingress != 0)
	if reply.interfaces[1] != 0 {
		back.Egress = append(back.Egress, reply.interfaces[1])
	}
	if from, to := reply.times[start], reply.times[end]; from.Unix() > 0 && !to.IsZero() && !v.HasAll(HasTotals) {
		back.Start, back.End, back.Duration = from, to, to.Sub(from)
	}
	return true
}
