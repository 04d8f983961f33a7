package field

import (
	"strings"

	"flowprobe/internal/ipfix"
)

// otherEnd and otherWay turn the name of an element into that of its counterpart in the reverse direction.
var (
	otherEnd = swapper("source", "destination", "Source", "Destination", "src", "dst")
	otherWay = swapper("ingress", "egress")
)

// swapper returns a Replacer that exchanges the two words of each pair.
func swapper(pairs ...string) *strings.Replacer {
	var both []string
	for i := 0; i < len(pairs); i += 2 {
		both = append(both, pairs[i], pairs[i+1], pairs[i+1], pairs[i])
	}
	return strings.NewReplacer(both...)
}

// ReplyElement returns the element that says of a biflow's reverse direction what e says of the forward one. That is
// e's reverse element if the template has it, or else the element of the other end, or else e itself.
func ReplyElement(m *ipfix.Model, t *ipfix.Template, e ipfix.Element) ipfix.Element {
	if reverse, ok := m.Named("reverse" + strings.ToUpper(e.Name[:1]) + e.Name[1:]); ok && t.Index(reverse.ID) >= 0 {
		return reverse
	}
	for _, swap := range []*strings.Replacer{otherEnd, otherWay} {
		if other, ok := m.Named(swap.Replace(e.Name)); ok && other.ID != e.ID {
			return other
		}
	}
	return e
}
