package datagram

import (
	"slices"
	"unicode/utf8"

	"flowprobe/internal/ipfix"
)

// shorten returns a copy of r with text taken out until it has at most size bytes, or no text is left. It also
// reports whether it took any. An HTTP user agent and request target are truncated. Other values are emptied, the
// longest first, since a part of a name would be another name.
func shorten(r *ipfix.Record, size int) (_ *ipfix.Record, isShorter bool) {
	r.Fill()
	values := slices.Clone(r.Values)
	excess := len(r.Data) - size
	for _, id := range []ipfix.ElementID{ipfix.HttpUserAgent, ipfix.HttpRequestTarget} {
		if i := r.Template.Index(id); i >= 0 && excess > 0 {
			end := max(len(values[i])-excess, 0)
			for end > 0 && !utf8.RuneStart(values[i][end]) {
				end--
			}
			excess -= len(values[i]) - end
			values[i] = values[i][:end]
		}
	}
	for excess > 0 {
		longest := longestText(r.Template, values)
		if longest < 0 {
			break
		}
		excess -= len(values[longest])
		values[longest] = nil
	}
	var data []byte
	for i, f := range r.Template.Fields {
		data = ipfix.AppendValue(data, f, values[i], f.ID == ipfix.BasicList)
	}
	return new(r.With(r.Template, data, values)), len(data) < len(r.Data)
}

// longestText returns the index of the longest value of variable length that is not a list, or -1 if all are empty.
func longestText(t *ipfix.Template, values [][]byte) int {
	longest := -1
	length := 0
	for i, f := range t.Fields {
		if f.Length == ipfix.VariableLength && f.ID != ipfix.BasicList && len(values[i]) > length {
			longest = i
			length = len(values[i])
		}
	}
	return longest
}
