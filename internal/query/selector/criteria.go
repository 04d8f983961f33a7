package selector

import (
	"time"

	"flowprobe/internal/filter"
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
	// Filter, if it is set, must match a flow.
	Filter *filter.Filter
	// Window must overlap a flow. A flow without times is taken to be of its export time.
	Window Window
	// EachWay tests the two directions of a biflow as flows of their own; see Selector.Trim.
	EachWay bool
	// Coverage, if it is set, is told the times of the flows that are tested, as far as it needs them.
	Coverage *coverage.Tracker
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

// Parts returns the parts of a view that Selector.Passes reads.
func (c *Criteria) Parts() (parts view.Parts) {
	for topic, part := range partsByTopic {
		if c.Filter != nil && c.Filter.Topics&topic != 0 {
			parts |= part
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
