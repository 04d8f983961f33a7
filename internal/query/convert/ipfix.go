package convert

import (
	"cmp"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// ipfixWriter makes one session of all records: no template id is reused, and
// export times never fall (RFC 5655, 7.2).
type ipfixWriter struct {
	mux         ipfix.Mux
	ids         ipfix.Renumberer
	first, last ipfix.Header
	now         uint32
	window      flowipfix.Window
	timeless    bool // some flow is

	reader view.Viewer // reads as one of the output would
	dater  view.Dater
	moved  ipfix.Record
}

func newIPFIXWriter(store func([]byte)) *ipfixWriter {
	w := &ipfixWriter{dater: view.Dater{DropAgo: true}}
	w.mux = ipfix.Mux{MaxSize: ipfix.MaxMessage, Withdraw: true, Emit: func(message []byte) {
		w.last, _ = ipfix.ParseHeader(message) // it is ours
		w.first = cmp.Or(w.first, w.last)
		store(message)
	}}
	return w
}

// write gets no view for an options record.
func (w *ipfixWriter) write(r *ipfix.Record, viewOf view.Lazy) {
	if viewOf == nil {
		w.reader.View(r)
	} else {
		w.window.Cover(viewOf())
		w.timeless = w.timeless || viewOf().Start.IsZero()
	}
	w.now = max(w.now, r.Header.ExportTime)
	if r.Header.ExportTime < w.now {
		r = w.postpone(r, viewOf)
	}
	w.mux.Write(w.ids.Renumber(r))
}

// postpone gives r the latest export time, and absolute times if that would move its own.
func (w *ipfixWriter) postpone(r *ipfix.Record, viewOf view.Lazy) *ipfix.Record {
	w.moved = *r
	w.moved.Header.ExportTime = w.now
	if viewOf == nil || viewOf().Has&(view.HasRelativeStart|view.HasRelativeEnd) == 0 {
		return &w.moved
	}
	if then := w.reader.View(&w.moved); then.Start.Equal(viewOf().Start) && then.End.Equal(viewOf().End) {
		return &w.moved
	}
	return w.dater.Date(&w.moved, viewOf)
}

// end gives the file a time window of its own, if every flow has times.
func (w *ipfixWriter) end() {
	w.mux.Flush()
	if !w.window.Set || w.timeless {
		return
	}
	details := ipfix.NewBuilder(0xfffe, 1).Unsigned(ipfix.SessionScope, 0).
		Unsigned(ipfix.MinExportSeconds, uint64(w.first.ExportTime)).Unsigned(ipfix.MaxExportSeconds, uint64(w.last.ExportTime))
	for _, b := range []*ipfix.Builder{w.window.Record(0xffff, false), details} {
		w.mux.Write(w.ids.Renumber(&ipfix.Record{Header: w.last, Session: &ipfix.Session{}, Template: &b.Template, Data: b.Data}))
	}
	w.mux.Flush()
}
