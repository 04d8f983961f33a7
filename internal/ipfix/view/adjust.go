package view

// This file has the elements whose stored value does not hold for every view of their record.

import "flowprobe/internal/ipfix"

// direction is the way in which a flow has passed the observation point.
type direction uint8

const (
	asStored direction = iota // by the record's flowDirection
	inbound
	outbound
)

// PartsToAdjust returns the parts of a view that Adjust needs for an element, or none if it never changes the element.
func PartsToAdjust(id ipfix.ElementID) Parts {
	switch {
	case id == ipfix.FlowDirection:
		return Counts | Rest
	case meanings[id].role == counter:
		return Counts
	}
	return 0
}

// Adjust returns the value that an element has for v, given its value in the record. The element is one for which
// PartsToAdjust returns parts. A counter is scaled if the view's counts are, and a reply has its own
// flowDirection. The result may lie in storage.
func (v *Flow) Adjust(id ipfix.ElementID, stored []byte, storage *[8]byte) []byte {
	switch {
	case id == ipfix.FlowDirection && v.direction == inbound:
		return append(storage[:0], 0)
	case id == ipfix.FlowDirection && v.direction == outbound:
		return append(storage[:0], 1)
	case id != ipfix.FlowDirection && v.isScaled && v.Sampling > 1 && len(stored) <= len(storage):
		return ipfix.AppendUnsigned(storage[:0], Scaled(ipfix.Unsigned(stored), v.Sampling), len(storage))
	}
	return stored
}

// replyDirection tells from the interfaces of a biflow whether its reply came in or went out. It returns asStored if
// the record has no reverse interfaces, or if both directions have passed through, as in a router.
func (v *Flow) replyDirection() direction {
	if v.reverse == nil {
		return asStored
	}
	switch in, out := v.reverse.interfaces[reverseIngress], v.reverse.interfaces[reverseEgress]; {
	case in == 0 && out != 0:
		return outbound
	case in != 0 && (out == 0 || v.Ingress == 0):
		return inbound
	}
	return asStored
}
