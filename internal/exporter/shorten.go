package exporter

import (
	"slices"
	"unicode/utf8"

	"flowprobe/internal/ipfix"
)

// shorten takes text out of a record until it has no more than so many bytes, and
// reports whether it took any. A user agent and a target are cut. Any other value is
// emptied, the longest first, since a part of a name would be another name.
func shorten(r *ipfix.Record, size int) (_ *ipfix.Record, isShorter bool) {
	r.Fill()
	values, excess := slices.Clone(r.Values), len(r.Data)-size
	for _, id := range []ipfix.ElementID{ipfix.HttpUserAgent, ipfix.HttpRequestTarget} {
		if i := r.Template.Index(id); i >= 0 && excess > 0 {
			end := max(len(values[i])-excess, 0)
			for end > 0 && !utf8.RuneStart(values[i][end]) {
				end--
			}
			values[i], excess = values[i][:end], excess-(len(values[i])-end)
		}
	}
	for excess > 0 {
		longest := -1
		for i, f := range r.Template.Fields {
			if f.Length == ipfix.VariableLength && f.ID != ipfix.BasicList && len(values[i]) > 0 && (longest < 0 || len(values[i]) > len(values[longest])) {
				longest = i
			}
		}
		if longest < 0 {
			break
		}
		values[longest], excess = nil, excess-len(values[longest])
	}
	var data []byte
	for i, f := range r.Template.Fields {
		data = ipfix.AppendValue(data, f, values[i], f.ID == ipfix.BasicList)
	}
	return new(r.With(r.Template, data, values)), len(data) < len(r.Data)
}
