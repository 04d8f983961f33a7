package flowipfix

import (
	"net/netip"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

// Window is the time that some flows span. The zero value holds none.
type Window struct {
	Start, End int64 // nanoseconds since 1970
	Set        bool
}

// Add widens the window to hold a flow.
func (w *Window) Add(start, end int64) {
	if !w.Set {
		*w = Window{start, end, true}
	}
	w.Start, w.End = min(w.Start, start), max(w.End, end)
}

// Cover widens the window to whole milliseconds that hold v, if it has times.
func (w *Window) Cover(v *view.Flow) {
	if !v.Start.IsZero() && max(v.Start.Unix(), v.End.Unix()) < 1<<33 { // later ones overflow nanoseconds
		w.Add(max(v.Start.UnixMilli(), 0)*1e6, v.End.Add(time.Millisecond-1).UnixMilli()*1e6)
	}
}

// Record returns the file time window record (RFC 5655, 8.1.2).
func (w Window) Record(templateID uint16, nanoseconds bool) *ipfix.Builder {
	first, last, precision := ipfix.MinFlowStartMilliseconds, ipfix.MaxFlowEndMilliseconds, shape(0)
	if nanoseconds {
		first, last, precision = ipfix.MinFlowStartNanoseconds, ipfix.MaxFlowEndNanoseconds, hasNanos
	}
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.SessionScope, 0).
		Unsigned(first, precision.time(w.Start)).Unsigned(last, precision.time(w.End))
}

// Ending is what a file's last message says.
type Ending struct {
	Window      Window // left out if it is not set
	Nanoseconds bool
	FirstExport uint32
	Tail        manifest.Tail
	Session     *manifest.Session // nil beside a meter
}

// BeginFile sets w up for a file, and writes the head as a message of its own.
// Every message repeats its templates, so that damage to one costs no other.
func BeginFile(w *ipfix.Writer, head *manifest.Head) error {
	w.RepeatTemplates = true
	if head.Checksums {
		w.Checksum = ipfix.ChecksumTemplate(checksumTemplate)
	}
	note, err := manifest.Note{Head: head}.Record(noteTemplate)
	if err == nil {
		note.Add(w)
		w.Flush()
	}
	return err
}

// EndFile completes the open message as the file's last. Beside a meter, the
// elements for exporters and collectors mean nothing (RFC 5655, 7.3.2), so the
// session details have only the export times.
func EndFile(w *ipfix.Writer, e *Ending) error {
	if e.Window.Set {
		e.Window.Record(timeWindowTemplate, e.Nanoseconds).Add(w)
	}
	details := ipfix.NewBuilder(sessionTemplate, 1).Unsigned(ipfix.SessionScope, 0)
	if e.Session != nil {
		addSession(details, e.Session)
	}
	details.Unsigned(ipfix.MinExportSeconds, uint64(e.FirstExport)).Unsigned(ipfix.MaxExportSeconds, uint64(w.Now)).Add(w)
	note, err := manifest.Note{Tail: &e.Tail}.Record(noteTemplate)
	if err == nil {
		note.Add(w)
	}
	w.Flush()
	return err
}

// addSession adds the details of RFC 5655, 8.1.3. An address that a wildcard
// listener doesn't know is left out.
func addSession(b *ipfix.Builder, s *manifest.Session) {
	end := func(at netip.AddrPort, v4, v6, port, certificate ipfix.ElementID, der []byte) {
		if addr := at.Addr(); addr.Is4() && !addr.IsUnspecified() {
			b.Fixed(v4, addr.AsSlice())
		} else if addr.Is6() && !addr.IsUnspecified() {
			b.Fixed(v6, addr.AsSlice())
		}
		b.Unsigned(port, uint64(at.Port()))
		if der != nil {
			b.Variable(certificate, der)
		}
	}
	end(s.Exporter, ipfix.ExporterIPv4Address, ipfix.ExporterIPv6Address, ipfix.ExporterTransportPort, ipfix.ExporterCertificate, s.ExporterCertificate)
	end(s.Collector, ipfix.CollectorIPv4Address, ipfix.CollectorIPv6Address, ipfix.CollectorTransportPort, ipfix.CollectorCertificate, s.CollectorCertificate)
	protocol := uint64(flow.TCP)
	switch s.Transport {
	case "udp", "dtls":
		protocol = flow.UDP
	case "sctp":
		protocol = flow.SCTP
	}
	b.Unsigned(ipfix.ExportTransportProtocol, protocol).Unsigned(ipfix.ExportProtocolVersion, uint64(s.Version))
}
