package convert

import (
	"crypto/rand"
	"io"
	"slices"
	"time"

	"flowprobe/internal/host/version"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/view"
)

// ipdrWriter writes records as IPDR/XDR. Records that came from another IPDR service are written as they came. A
// document has one namespace, so a new document begins wherever the service changes. Write errors are left for out
// to report.
type ipdrWriter struct {
	out      io.Writer
	original func() *ipdr.Original // see Config.Original
	document *ipdr.Writer          // nil until the first record
	header   ipdr.Header           // of document
}

// ourService is the service of the records that are mapped from IPFIX.
var ourService = ipdr.Header{Namespace: ipdr.Namespace, Services: []string{ipdr.Service}}

// write adds a record. viewOf is nil for an options record.
func (w *ipdrWriter) write(r *ipfix.Record, viewOf view.Lazy) {
	var original *ipdr.Original
	if w.original != nil {
		original = w.original()
	}
	if original != nil && viewOf != nil {
		w.begin(original.Header)
		_ = w.document.Write(original.Descriptor, original.Values)
		return
	}
	// The type records that were made up to name another service's attributes are not part of its document.
	if e, isType := r.Described(); original != nil && isType && e.ID.Enterprise() == ipfix.ExamplePEN {
		return
	}
	w.begin(&ourService)
	_ = w.document.Write(ipdr.FromIPFIX(r))
}

func isSameService(a, b *ipdr.Header) bool {
	return a.Namespace == b.Namespace && slices.Equal(a.Others, b.Others) && slices.Equal(a.Services, b.Services)
}

// begin makes sure that the open document is of the given service. It ends a document of another service first.
func (w *ipdrWriter) begin(service *ipdr.Header) {
	if w.document != nil {
		if isSameService(&w.header, service) {
			return
		}
		w.end()
	}
	id := make([]byte, 16)
	_, _ = rand.Read(id)                            // it never fails
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // a UUID of version 4
	w.header = *service
	w.header.Recorder = "flowprobe " + version.String()
	w.header.Start = time.Now().UnixMilli()
	w.header.ID = id
	w.document = ipdr.NewWriter(w.out, &w.header)
}

// end ends the open document. If there was no record, it writes an empty document.
func (w *ipdrWriter) end() {
	if w.document == nil {
		w.begin(&ourService)
	}
	_ = w.document.End(time.Now().UnixMilli())
}
