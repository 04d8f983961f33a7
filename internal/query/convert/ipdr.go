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

// ipdrWriter passes on the records of other services as they came. A document
// has one namespace, so another begins where that changes. Errors stay with out.
type ipdrWriter struct {
	out      io.Writer
	original func() *ipdr.Original
	document *ipdr.Writer
	header   ipdr.Header
}

var ourService = ipdr.Header{Namespace: ipdr.Namespace, Services: []string{ipdr.Service}}

func (w *ipdrWriter) write(r *ipfix.Record, viewOf view.Lazy) {
	var original *ipdr.Original
	if w.original != nil {
		original = w.original()
	}
	if original != nil && viewOf != nil {
		w.begin(original.Header)
		_ = w.document.Write(original.Descriptor, original.Values)
	} else if e, isType := r.Described(); original == nil || !isType || e.ID.Enterprise() != ipfix.ExamplePEN { // those name its attributes
		w.begin(&ourService)
		_ = w.document.Write(ipdr.FromIPFIX(r))
	}
}

// begin sees to it that the open document is of a service.
func (w *ipdrWriter) begin(service *ipdr.Header) {
	if w.document != nil {
		if w.header.Namespace == service.Namespace && slices.Equal(w.header.Others, service.Others) && slices.Equal(w.header.Services, service.Services) {
			return
		}
		w.end()
	}
	id := make([]byte, 16)
	_, _ = rand.Read(id)                            // it never fails
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // a UUID of version 4
	w.header = *service
	w.header.Recorder, w.header.Start, w.header.ID = "flowprobe "+version.String(), time.Now().UnixMilli(), id
	w.document = ipdr.NewWriter(w.out, &w.header)
}

func (w *ipdrWriter) end() {
	if w.document == nil {
		w.begin(&ourService)
	}
	_ = w.document.End(time.Now().UnixMilli())
}
