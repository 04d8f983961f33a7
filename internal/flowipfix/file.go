package flowipfix

import (
	"net/netip"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
)

// Window is the time from the earliest start to the latest end of a set of flows. The zero value holds no flow.
type Window struct {
	Start, End int64 // nanoseconds since 1970
	Set        bool  // the window holds a flow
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
	const maxSeconds = 1 << 33 // later times would overflow as nanoseconds
	if v.Start.IsZero() || max(v.Start.Unix(), v.End.Unix()) >= maxSeconds {
		return
	}
	startMillis := max(v.Start.UnixMilli(), 0)
	endMillis := v.End.Add(time.Millisecond - 1).UnixMilli()
	w.Add(startMillis*1e6, endMillis*1e6)
}

// Record returns the file time window record (RFC 5655, 8.1.2).
func (w Window) Record(templateID uint16, nanoseconds bool) *ipfix.Builder {
	first, last := ipfix.MinFlowStartMilliseconds, ipfix.MaxFlowEndMilliseconds
	var precision layout
	if nanoseconds {
		first, last = ipfix.MinFlowStartNanoseconds, ipfix.MaxFlowEndNanoseconds
		precision = hasNanos
	}
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.SessionScope, 0).
		Unsigned(first, precision.time(w.Start)).Unsigned(last, precision.time(w.End))
}

// Ending is the content of the options records that end a file.
type Ending struct {
	Window      Window // left out if it is not set
	Nanoseconds bool   // the precision of Window's record
	FirstExport uint32 // the export time of the file's first message
	Tail        manifest.Tail
	Session     *manifest.Session // the session that a collector received; nil for the probe's own records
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

// EndFile adds the ending to the open message, and flushes it as the file's last. In a file that the metering
// process writes itself, the elements for exporters and collectors mean nothing (RFC 5655, 7.3.2), so without a
// Session the details have only the export times.
func EndFile(w *ipfix.Writer, e *Ending) error {
	if e.Window.Set {
		e.Window.Record(timeWindowTemplate, e.Nanoseconds).Add(w)
	}
	details := ipfix.NewBuilder(sessionTemplate, 1).Unsigned(ipfix.SessionScope, 0)
	if e.Session != nil {
		addSession(details, e.Session)
	}
	details.Unsigned(ipfix.MinExportSeconds, uint64(e.FirstExport))
	details.Unsigned(ipfix.MaxExportSeconds, uint64(w.Now))
	details.Add(w)
	note, err := manifest.Note{Tail: &e.Tail}.Record(noteTemplate)
	if err == nil {
		note.Add(w)
	}
	w.Flush()
	return err
}

// endpointElements are the elements that describe one end of a transport session.
type endpointElements struct{ ipv4, ipv6, port, certificate ipfix.ElementID }

var (
	exporterElements = endpointElements{
		ipfix.ExporterIPv4Address, ipfix.ExporterIPv6Address, ipfix.ExporterTransportPort, ipfix.ExporterCertificate,
	}
	collectorElements = endpointElements{
		ipfix.CollectorIPv4Address, ipfix.CollectorIPv6Address, ipfix.CollectorTransportPort,
		ipfix.CollectorCertificate,
	}
)

// add describes an endpoint. It leaves out a nil certificate, and the address of a wildcard listener.
func (e endpointElements) add(b *ipfix.Builder, at netip.AddrPort, certificate []byte) {
	if addr := at.Addr(); addr.Is4() && !addr.IsUnspecified() {
		b.Fixed(e.ipv4, addr.AsSlice())
	} else if addr.Is6() && !addr.IsUnspecified() {
		b.Fixed(e.ipv6, addr.AsSlice())
	}
	b.Unsigned(e.port, uint64(at.Port()))
	if certificate != nil {
		b.Variable(e.certificate, certificate)
	}
}

// addSession adds the export session details of RFC 5655, 8.1.3.
func addSession(b *ipfix.Builder, s *manifest.Session) {
	exporterElements.add(b, s.Exporter, s.ExporterCertificate)
	collectorElements.add(b, s.Collector, s.CollectorCertificate)
	protocol := uint64(flow.TCP)
	switch s.Transport {
	case "udp", "dtls":
		protocol = flow.UDP
	case "sctp":
		protocol = flow.SCTP
	}
	b.Unsigned(ipfix.ExportTransportProtocol, protocol).Unsigned(ipfix.ExportProtocolVersion, uint64(s.Version))
}
