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
	floods int
	isOpen bool
	began  int64        // of the open flood
	before flood.Counts // as of the end of the last one
	latest flood.Counts // as of the last look
}

func clockTime(nanos int64) string {
	return time.Unix(0, nanos).UTC().Format("2006-01-02T15:04:05.000Z")
}

// look takes the meter's progress. With isEnd, the run is over.
func (w *floodWatch) look(p *meter.Progress, isEnd bool) {
	counts := &p.Stats.Aggregated
	if w.isOpen && counts.Began != w.latest.Began && !w.latest.IsFlooded(counts.Began) { // a capture's clock has jumped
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
	w.isOpen, w.began = true, counts.Began
	w.floods++
	if w.isLogged() {
		slog.Warn("too many new flows: aggregating them, so their packets are counted with less detail",
			"flows", counts.Busiest.String(), "cause", counts.Cause.Key(), "from", clockTime(w.began))
	}
}

func (w *floodWatch) end(counts *flood.Counts) {
	if w.isLogged() {
		slog.Warn("stopped aggregating new flows",
			"from", clockTime(w.began), "to", clockTime(max(w.began, counts.Latest)), "packets", counts.Total()-w.before.Total())
	}
	w.isOpen, w.before = false, *counts
}
