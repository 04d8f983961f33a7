package text

import (
	"slices"
	"strings"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// codeNames has the names of code points (RFC 7373, 4.2), by their values.
var codeNames = map[ipfix.ElementID][]string{
	ipfix.ProtocolIdentifier: flow.ProtocolNames[:],
	ipfix.NextHeaderIPv6:     flow.ProtocolNames[:],
	ipfix.FlowDirection:      {"ingress", "egress"},
	ipfix.FlowEndReason:      {"", "idleTimeout", "activeTimeout", "endOfFlow", "forcedEnd", "lackOfResources"},
	ipfix.BiflowDirection:    {"arbitrary", "initiator", "reverseInitiator", "perimeter"},
}

func codeName(id ipfix.ElementID, t ipfix.Type, v []byte) string {
	if names := codeNames[id]; t.IsUnsigned() && ipfix.Unsigned(v) < uint64(len(names)) {
		return names[ipfix.Unsigned(v)]
	}
	return ""
}

// codeOf returns -1 for a name that the element doesn't have.
func codeOf(id ipfix.ElementID, name string) int {
	return slices.IndexFunc(codeNames[id], func(known string) bool { return known != "" && strings.EqualFold(known, name) })
}
