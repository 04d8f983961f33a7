package text

import (
	"slices"
	"strings"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// codeNames has, for each element with named code points (RFC 7373, 4.2), the names indexed by their values.
var codeNames = map[ipfix.ElementID][]string{
	ipfix.ProtocolIdentifier: flow.ProtocolNames[:],
	ipfix.NextHeaderIPv6:     flow.ProtocolNames[:],
	ipfix.FlowDirection:      {"ingress", "egress"},
	ipfix.FlowEndReason:      {"", "idleTimeout", "activeTimeout", "endOfFlow", "forcedEnd", "lackOfResources"},
	ipfix.BiflowDirection:    {"arbitrary", "initiator", "reverseInitiator", "perimeter"},
}

// codeName returns the name of an element's value v, or "" if it has none.
func codeName(id ipfix.ElementID, t ipfix.Type, v []byte) string {
	if names := codeNames[id]; t.IsUnsigned() && ipfix.Unsigned(v) < uint64(len(names)) {
		return names[ipfix.Unsigned(v)]
	}
	return ""
}

// CodeNames returns the names of the code points of an element or its reverse, if they have any.
func CodeNames(id ipfix.ElementID) []string {
	if id.Enterprise() == ipfix.ReversePEN {
		id = ipfix.ElementID(id.Number())
	}
	return slices.DeleteFunc(slices.Clone(codeNames[id]), func(name string) bool { return name == "" })
}

// CodeOf returns the code point that name stands for in an element or its reverse, or -1 if there is none.
func CodeOf(id ipfix.ElementID, name string) int {
	if id.Enterprise() == ipfix.ReversePEN {
		id = ipfix.ElementID(id.Number())
	}
	if strings.Trim(name, "0123456789") == "" { // a number is not a name
		return -1
	}
	if id != ipfix.ProtocolIdentifier && id != ipfix.NextHeaderIPv6 {
		return slices.IndexFunc(codeNames[id], func(known string) bool { return strings.EqualFold(known, name) })
	}
	if protocol, ok := flow.ProtocolNumber(name); ok {
		return int(protocol)
	}
	return -1
}
