package monitor

import (
	"log/slog"
	"time"

	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/meter"
)

// maxFileFloods is how many floods of a capture file are logged. The summary has them all.
const maxFileFloods = 10

// floodWatch logs when aggregation begins and when it ends.
type floodWatch struct {
	isLive bool
	floods int          // the number of floods so far
	isOpen bool         // a flood has begun, and has not ended
	began  int64        // when the open flood began
	before flood.Counts // as of the end of the previous flood
	latest flood.Counts // as of the latest update
}

// clockTime formats nanoseconds since 1970 as UTC, to the millisecond.
func clockTime(nanos int64) string {
	return time.Unix(0, nanos).UTC().Format("2006-01-02T15:04:05.000Z")
}

// update logs any beginning or end of a flood that the meter's progress shows. isEnd says that the
// run is over, which ends an open flood.
func (w *floodWatch) update(p *meter.Progress, isEnd bool) {
	counts := &p.Stats.Aggregated
	// A capture file's clock can jump, so that a new flood begins before the open one was seen to end.
	if w.isOpen && counts.Began != w.latest.Began && !w.latest.IsFlooded(counts.Began) {
		w.end(&w.latest)
	}
	w.latest = *counts
	if !w.isOpen && counts.Packets != w.before.Packets {
		w.begin(counts)
	}
	if w.isOpen && (isEnd || !counts.IsFlooded(p.Now)) {
		w.end(counts)
	}
}

func (w *floodWatch) isLogged() bool { return w.isLive || w.floods <= maxFileFloods }

func (w *floodWatch) begin(counts *flood.Counts) {
	w.isOpen = true
	w.began = counts.Began
	w.floods++
	if w.isLogged() {
		slog.Warn("too many new flows: aggregating them, so their packets are counted with less detail",
			"flows", counts.Busiest.String(), "cause", counts.Cause.Key(), "from", clockTime(w.began))
	}
}

func (w *floodWatch) end(counts *flood.Counts) {
	if w.isLogged() {
		ended := max(w.began, counts.Latest)
		slog.Warn("stopped aggregating new flows",
			"from", clockTime(w.began), "to", clockTime(ended), "packets", counts.Total()-w.before.Total())
	}
	w.isOpen = false
	w.before = *counts
}
