package exporter

import (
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

// unpacker decodes parcels. It keeps the latest options record of each scope,
// which a new connection or a restarted collector needs to be told again.
type unpacker struct {
	session ipfix.Session
	options ipfix.Options
	// repeats passes on an options record even if it says nothing new.
	repeats bool
}

func (u *unpacker) unpack(p parcel, each func(*ipfix.Record)) {
	u.session.OnProblem = func(error) {} // parcels come from a Writer, or past a Reader
	u.session.OnRecord = func(r *ipfix.Record) {
		if !r.Template.IsOptions() || u.options.Remember(r) || u.repeats {
			each(r)
		}
	}
	u.session.Decode(p.message)
}

// introduce writes the options records that are in force.
func (u *unpacker) introduce(m *ipfix.Mux, now uint32) {
	for _, r := range u.options {
		r.Header.ExportTime = now
		m.Write(&r)
	}
}
