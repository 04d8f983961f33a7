package convert

import (
	"cmp"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// ipfixWriter merges all records into one IPFIX session, in which no template id is reused and export times never
// decrease (RFC 5655, 7.2).
type ipfixWriter struct {
	mux         ipfix.Mux
	ids         ipfix.Renumberer
	first, last ipfix.Header     // of the messages written so far
	now         uint32           // the latest export time
	window      flowipfix.Window // covers the flows' times
	hasTimeless bool             // some flow has no times or false ones, so the file gets no time window
	keeper      view.ExportTimeKeeper

	// postpone uses these.
	outputViewer view.Viewer // has seen the output's options records, so it reads a record as a later reader will
	dater        view.Dater
	postponed    ipfix.Record
}

// newIPFIXWriter returns a writer that calls store with each finished message.
func newIPFIXWriter(store func([]byte)) *ipfixWriter {
	w := &ipfixWriter{dater: view.Dater{DropExportRelative: true}}
	w.mux = ipfix.Mux{MaxSize: ipfix.MaxMessage, Withdraw: true, Emit: func(message []byte) {
		w.last, _ = ipfix.ParseHeader(message) // the mux has just built it
		w.first = cmp.Or(w.first, w.last)
		store(message)
	}}
	return w
}

// write adds a record. viewOf is nil for an options record.
func (w *ipfixWriter) write(r *ipfix.Record, viewOf view.Lazy) {
	if viewOf == nil {
		w.outputViewer.View(r)
	} else {
		w.window.Cover(viewOf())
		w.hasTimeless = w.hasTimeless || !viewOf().HasTrueTimes()
	}
	// An export time that is too late to be true must not become that of all later records.
	if r.Header.ExportTime < view.LatestDate {
		w.now = max(w.now, r.Header.ExportTime)
	}
	if r.Header.ExportTime < w.now {
		r = w.postpone(r, viewOf)
	}
	if viewOf != nil {
		r = w.keeper.Keep(r, viewOf(), r.Header.ExportTime)
	}
	w.mux.Write(w.ids.Renumber(r))
}

// postpone returns a copy of r with the latest export time, valid until the next call. If the flow's times are
// relative and would now read differently, the copy gets absolute times.
func (w *ipfixWriter) postpone(r *ipfix.Record, viewOf view.Lazy) *ipfix.Record {
	w.postponed = *r
	w.postponed.Header.ExportTime = w.now
	if viewOf == nil || viewOf().Has&(view.HasRelativeStart|view.HasRelativeEnd) == 0 {
		return &w.postponed
	}
	start, end := viewOf().StatedTimes()
	movedStart, movedEnd := w.outputViewer.View(&w.postponed).StatedTimes()
	if movedStart.Equal(start) && movedEnd.Equal(end) {
		return &w.postponed
	}
	return w.dater.Date(&w.postponed, viewOf)
}

// end flushes the last message. If every flow had times, it then adds the file's time window and the range of its
// export times.
func (w *ipfixWriter) end() {
	w.mux.Flush()
	if !w.window.Set || w.hasTimeless {
		return
	}
	details := ipfix.NewBuilder(0xfffe, 1).
		Unsigned(ipfix.SessionScope, 0).
		Unsigned(ipfix.MinExportSeconds, uint64(w.first.ExportTime)).
		Unsigned(ipfix.MaxExportSeconds, uint64(w.last.ExportTime))
	for _, b := range []*ipfix.Builder{w.window.Record(0xffff, false), details} {
		r := &ipfix.Record{Header: w.last, Session: &ipfix.Session{}, Template: &b.Template, Data: b.Data}
		w.mux.Write(w.ids.Renumber(r))
	}
	w.mux.Flush()
}
