package filereader

import (
	"io"
	"strings"
	"time"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// tailSize is more than the last block of a file that we wrote.
const tailSize = 512 << 10

// searchWindow looks for a file's time window (RFC 5655, 8.1.2) at its two ends,
// without reading what lies between. One at the end counts only if the session
// details beside it show that it is about the whole file, which after `cat` it
// is not.
func searchWindow(f osfile.File) (start, end time.Time, ok bool) {
	info, err := f.Stat()
	if err != nil {
		return start, end, false
	}
	var first, claimed uint64
	onRecord := func(r *ipfix.Record) {
		if v := r.Value(ipfix.MinExportSeconds); v != nil {
			claimed = ipfix.Unsigned(v)
		}
		if from, to, found := WindowOf(r); found {
			start, end, ok = from, to, true
		}
	}
	head := Reader{OptionsOnly: true, WholeOnly: true, OnRecord: onRecord}
	head.OnMessage = func(message []byte) {
		first = ipfix.Unsigned(message[4:8])
		head.Stop(io.EOF)
	}
	var magic [16]byte
	if _, err := f.ReadAt(magic[:], 0); err != nil || head.Read(io.NewSectionReader(f, 0, info.Size())) != nil || ok {
		return start, end, ok && claimed == 0 // one of ours has details, and may have had more put behind it
	}
	from := max(0, info.Size()-tailSize)
	tail := Reader{OptionsOnly: true, WholeOnly: true, OnRecord: onRecord}
	err = tail.ReadContent(decompressAs(magic[:], io.NewSectionReader(f, from, info.Size()-from)))
	return start, end, ok && err == nil && claimed == first
}

// WindowOf reads a time window record.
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
