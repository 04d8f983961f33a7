package selector

import (
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/coverage"
)

// Window is the time from From up to, but not including, To. A zero time leaves that end open.
type Window struct {
	From, To time.Time
}

// IsBounded reports whether the window leaves out any time.
func (w *Window) IsBounded() bool { return !w.From.IsZero() || !w.To.IsZero() }

// Overlaps reports whether any moment from start to end, both included, lies in the window.
func (w *Window) Overlaps(start, end time.Time) bool {
	return !end.Before(w.From) && (w.To.IsZero() || start.Before(w.To))
}

// Criteria says which flows are wanted. The zero value wants all.
type Criteria struct {
	// Filter, if it is set, must match a flow. Its Fields must come from a Vocabulary.
	Filter *filter.Filter
	// Window must overlap a flow. A flow without times is taken to be of its export time.
	Window Window
	// EachWay tests the two directions of a biflow as flows of their own; see Selector.Trim.
	EachWay bool
	// Coverage, if it is set, is told the times of the flows that are tested, as far as it needs them.
	Coverage *coverage.Tracker
	// Remarks, if it is set, learns of flows that the filter refuses though the user may want them.
	Remarks *Remarks
}

// WantsAll reports whether every flow passes, so that a caller can spare itself the view.
func (c *Criteria) WantsAll() bool { return c.Filter == nil && !c.Window.IsBounded() }

// partsByTopic has the parts of a view that a filter on each topic reads.
var partsByTopic = map[filter.Topics]view.Parts{
	filter.Addresses: view.Addresses,
	filter.Transport: view.Transport,
	filter.Counts:    view.Counts,
	filter.Times:     view.Times,
	filter.Rest:      view.Labels | view.Rest,
}

// Parts returns the parts of a view that Selector.Passes reads of most records; see NeedsWholeView.
func (c *Criteria) Parts() (parts view.Parts) {
	for topic, part := range partsByTopic {
		if c.Filter != nil && c.Filter.Topics&topic != 0 {
			parts |= part
		}
	}
	if c.Filter != nil {
		for _, f := range c.Filter.Fields {
			parts |= f.(*namedField).parts()
		}
	}
	if c.Window.IsBounded() || c.Coverage.NeedsFlows() {
		parts |= view.Times
	}
	if c.EachWay { // the counts tell whether there is a second direction
		parts |= view.Counts
	}
	return parts
}

// Traits says what the records of a template may have that few records do.
type Traits struct {
	Replies, Translations, Aggregates bool
}

// TraitsOf returns the traits of a template.
func TraitsOf(t *ipfix.Template, viewer *view.Viewer) Traits {
	return Traits{Replies: viewer.HasReplies(t), Translations: view.MayTranslate(t), Aggregates: view.MayAggregate(t)}
}

// NeedsWholeView reports whether Selector.Passes must see each record of a template with these traits, and with
// WholeParts besides Parts. The answer turns false once nothing is left to remark. Filter must be set.
func (c *Criteria) NeedsWholeView(t Traits) bool {
	return t.Replies && !c.EachWay && c.Filter.ReadsDirection() ||
		t.Translations && c.awaitsTranslation() || t.Aggregates && c.awaitsAggregate()
}

// WholeParts are the parts that tell of replies, translations and aggregates.
const WholeParts = view.Addresses | view.Transport | view.Counts | view.Rest
