package selector

import (
	"fmt"
	"sync/atomic"

	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Remarks gathers the reasons why an answer may lack flows that the user is looking for. The zero value is ready, and
// the selectors of several goroutines may share it.
type Remarks struct {
	translated atomic.Pointer[string] // a term that a flow would have matched after its translation
	aggregated atomic.Bool            // an aggregate may have a flow in it that would have passed
	mistyped   atomic.Pointer[string] // a field that had another type than the filter took it to have
}

// Warnings returns a sentence for each remark.
func (r *Remarks) Warnings() (warnings []string) {
	if term := r.translated.Load(); term != nil {
		warnings = append(warnings, fmt.Sprintf("some flows were left out that match only after address translation: "+
			"to include them, write (%s or nat %[1]s)", *term))
	}
	if r.aggregated.Load() {
		warnings = append(warnings, "flows may be missing: the probe aggregated a flood in this period, "+
			"and those records lack addresses or ports that the filter asks for")
	}
	if name := r.mistyped.Load(); name != nil {
		warnings = append(warnings, "the records do not agree on the type of "+*name+
			": those with another type than the filter's value passed no comparison")
	}
	return warnings
}

// awaitsTranslation reports whether a translated flow that does not pass may still lead to a remark.
func (c *Criteria) awaitsTranslation() bool {
	return c.Remarks != nil && c.Filter.SeeksEnds() && !c.Filter.SeeksTranslations() &&
		c.Remarks.translated.Load() == nil
}

// awaitsAggregate is like awaitsTranslation, for an aggregate.
func (c *Criteria) awaitsAggregate() bool {
	return c.Remarks != nil && c.Filter.SeeksEnds() && !c.Remarks.aggregated.Load()
}

// remarkOn looks at a flow that the filter has refused, which is translated or an aggregate.
func (s *Selector) remarkOn(r *ipfix.Record, v *view.Flow, finished *filter.Record) {
	if !s.inWindow(r, v) {
		return
	}
	if v.NAT != nil && s.awaitsTranslation() {
		if term := s.Filter.MissedByTranslation(&v.Packet, finished); term != "" {
			s.Remarks.translated.Store(new(term))
		}
	}
	if v.IsAggregated() && s.awaitsAggregate() && s.Filter.MissedByAggregation(&v.Packet, finished, v.PrefixLengths) {
		s.Remarks.aggregated.Store(true)
	}
}
