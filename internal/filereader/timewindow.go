package filereader

import (
	"io"
	"strings"
	"time"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// tailSize is how much of the end of a file is searched. It is more than the last block of
// any file that the probe writes.
const tailSize = 512 << 10

// fileTimes is a file's time window, with the range of its export times in seconds since 1970.
type fileTimes struct {
	start, end  time.Time
	firstExport int64
	lastExport  int64 // 0 if the file does not say
}

// exportSlack is how many seconds the export times of a file may lie outside its window, and still bear on it.
const exportSlack = 24 * 60 * 60

// isCredible reports whether the window can be true. Other programs and earlier releases let a false time into the
// window, while a reader puts that flow at another time.
func (w *fileTimes) isCredible() bool {
	start, end := w.start.Unix(), w.end.Unix()
	if w.lastExport == 0 { // the window stands at the file's start, where the export time may be that of any flow
		return !view.AreFalse(start, end, 0) && !view.AreFalse(start, start, w.firstExport)
	}
	return !view.AreFalse(start, end, w.lastExport) && !view.AreFalse(start, start, w.firstExport)
}

// searchWindow looks for a file's time window (RFC 5655, 8.1.2) at its two ends, without
// reading what lies between. A window at the end counts only if the session details beside
// it start at the export time of the first message. In files that were concatenated they
// do not, and the window is then not about the whole file.
func searchWindow(f osfile.File) (w fileTimes, ok bool) {
	info, err := f.Stat()
	if err != nil {
		return w, false
	}
	var claimedFirstExport uint64 // by the session details; 0 if there are none
	onRecord := func(r *ipfix.Record) {
		if v := r.Value(ipfix.MinExportSeconds); v != nil {
			claimedFirstExport = ipfix.Unsigned(v)
		}
		if v := r.Value(ipfix.MaxExportSeconds); v != nil {
			w.lastExport = int64(ipfix.Unsigned(v))
		}
		if from, to, found := WindowOf(r); found {
			w.start, w.end = from, to
			ok = true
		}
	}
	head := Reader{OptionsOnly: true, WholeOnly: true, OnRecord: onRecord}
	head.OnMessage = func(message []byte) {
		w.firstExport = int64(ipfix.Unsigned(message[4:8]))
		head.Stop(io.EOF)
	}
	var magic [16]byte
	_, err = f.ReadAt(magic[:], 0)
	if err == nil {
		err = head.Read(io.NewSectionReader(f, 0, info.Size()))
	}
	if err != nil || ok {
		// A first message that has session details too is the last message of a file
		// like the probe's, and other files may have been appended to that.
		return w, ok && claimedFirstExport == 0
	}
	from := max(0, info.Size()-tailSize)
	tail := Reader{OptionsOnly: true, WholeOnly: true, OnRecord: onRecord}
	err = tail.ReadContent(decompressAs(magic[:], io.NewSectionReader(f, from, info.Size()-from), nil))
	return w, ok && err == nil && claimedFirstExport == uint64(w.firstExport)
}

// WindowOf returns the times in a time window record (RFC 5655, 8.1.2), of any precision.
// ok is false for any other record.
func WindowOf(r *ipfix.Record) (start, end time.Time, ok bool) {
	if !r.Template.IsOptions() || r.Template.Fields[0].ID != ipfix.SessionScope {
		return start, end, false
	}
	for i, f := range r.Template.Fields {
		e, _ := r.Session.Model.Element(f.ID)
		switch valid := e.Type.IsTime() && e.Type.Valid(r.Values[i]); {
		case valid && strings.HasPrefix(e.Name, "minFlowStart"):
			start = e.Type.Time(r.Values[i])
		case valid && strings.HasPrefix(e.Name, "maxFlowEnd"):
			end = e.Type.Time(r.Values[i])
		}
	}
	return start, end, !start.IsZero() && !end.IsZero()
}
