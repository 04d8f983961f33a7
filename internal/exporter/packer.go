package exporter

import (
	"bytes"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// parcel is a message that holds its own templates, and the flows in it.
type parcel struct {
	message []byte
	flows   flow.Tally
}

func total(parcels []parcel) (flows flow.Tally) {
	for _, p := range parcels {
		flows.Add(p.flows)
	}
	return flows
}

// The most options records, and the longest one, that are kept to be sent again.
const (
	maxOptions    = 256
	maxOptionSize = 400
)

// unpacker decodes parcels. It keeps the latest options record of each scope,
// which a new connection or a restarted collector needs to be told again.
type unpacker struct {
	session ipfix.Session
	options []ipfix.Record
	// repeats passes on an options record even if it says nothing new.
	repeats bool
}

func (u *unpacker) unpack(p parcel, each func(*ipfix.Record)) {
	u.session.OnProblem = func(error) {} // parcels come from a Writer, or past a Reader
	u.session.OnRecord = func(r *ipfix.Record) {
		if !r.Template.IsOptions() || u.remember(r) || u.repeats {
			each(r)
		}
	}
	u.session.Decode(p.message)
}

// remember reports whether an options record is news.
func (u *unpacker) remember(r *ipfix.Record) bool {
	scopes := r.Template.Scopes
	at := slices.IndexFunc(u.options, func(o ipfix.Record) bool {
		return o.Header.Domain == r.Header.Domain && o.Template.ID == r.Template.ID &&
			o.Template.SameLayout(r.Template) && slices.EqualFunc(o.Values[:scopes], r.Values[:scopes], bytes.Equal)
	})
	switch {
	case len(r.Data) > maxOptionSize:
	case at >= 0 && bytes.Equal(u.options[at].Data, r.Data):
		return false
	case at >= 0:
		u.options[at] = r.Clone()
	default:
		u.options = append(u.options[max(0, len(u.options)+1-maxOptions):], r.Clone())
	}
	return true
}

// introduce writes the options records that are in force.
func (u *unpacker) introduce(m *ipfix.Mux, now uint32) {
	for _, r := range u.options {
		r.Header.ExportTime = now
		m.Write(&r)
	}
}
