package filereader

import (
	"io"
	"strings"
	"time"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// tailSize is how much of the end of a file is searched. It is more than the last block of
// any file that the probe writes.
const tailSize = 512 << 10

// searchWindow looks for a file's time window (RFC 5655, 8.1.2) at its two ends, without
// reading what lies between. A window at the end counts only if the session details beside
// it start at the export time of the first message. In files that were concatenated they
// do not, and the window is then not about the whole file.
func searchWindow(f osfile.File) (start, end time.Time, ok bool) {
	info, err := f.Stat()
	if err != nil {
		return start, end, false
	}
	var firstExport uint64        // of the first message
	var claimedFirstExport uint64 // by the session details; 0 if there are none
	onRecord := func(r *ipfix.Record) {
		if v := r.Value(ipfix.MinExportSeconds); v != nil {
			claimedFirstExport = ipfix.Unsigned(v)
		}
		if from, to, found := WindowOf(r); found {
			start, end = from, to
			ok = true
		}
	}
	head := Reader{OptionsOnly: true, WholeOnly: true, OnRecord: onRecord}
	head.OnMessage = func(message []byte) {
		firstExport = ipfix.Unsigned(message[4:8])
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
		return start, end, ok && claimedFirstExport == 0
	}
	from := max(0, info.Size()-tailSize)
	tail := Reader{OptionsOnly: true, WholeOnly: true, OnRecord: onRecord}
	err = tail.ReadContent(decompressAs(magic[:], io.NewSectionReader(f, from, info.Size()-from)))
	return start, end, ok && err == nil && claimedFirstExport == firstExport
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
