package view

// An options record of System scope holds for all domains of its exporter. A merged output has the domains of several
// inputs, so a boundary record says to which of them a domain belongs.

import (
	"slices"

	"flowprobe/internal/ipfix"
)

// system identifies the domains that share options of System scope.
type system struct {
	exporter string
	process  optional // from the domain's boundary record
}

func (d *domainOptions) system() system { return system{d.exporter, d.process} }

// boundaryFields are the fields of a boundary record. The domain stands twice, so that no exporter's own record is
// taken for one.
var boundaryFields = []ipfix.Field{
	{ID: ipfix.ObservationDomainId, Length: 4},
	{ID: ipfix.OriginalObservationDomainId, Length: 4},
	{ID: ipfix.ExportingProcessId, Length: 4},
}

// IsBoundary reports whether r is a boundary record. It is true only of its own file, so a merge makes it anew.
func IsBoundary(r *ipfix.Record) bool {
	sameElement := func(a, b ipfix.Field) bool { return a.ID == b.ID }
	return r.Template.IsOptions() && slices.EqualFunc(r.Template.Fields, boundaryFields, sameElement)
}

// processOf returns the exporting process that a boundary record names, and nothing for any other record.
func processOf(r *ipfix.Record) optional {
	if !IsBoundary(r) {
		return optional{}
	}
	return optional{ipfix.Unsigned(r.Values[2]), true}
}

// Processes numbers the systems of one input of a merge. The zero value is ready.
type Processes struct{ numbers map[system]uint32 }

// numberOf returns the number of a system, which is the output's id for the first of its domains to ask.
func (p *Processes) numberOf(s system, domain uint32) uint32 {
	if p.numbers == nil {
		p.numbers = map[system]uint32{}
	}
	if _, isKnown := p.numbers[s]; !isKnown {
		p.numbers[s] = domain
	}
	return p.numbers[s]
}

// Boundary returns the boundary record that must precede r in the output, or nil. That is only where the samplers of
// two inputs would otherwise mix. input and processes are those of r's session. The caller passes the result to Keep.
func (k *RateKeeper) Boundary(r *ipfix.Record, input *Viewer, processes *Processes) *ipfix.Record {
	isOptions := r.Template.IsOptions()
	isSystemWide := isOptions && isOfSystem(r.Template) && slices.ContainsFunc(r.Template.Fields, describesSampling)
	if !isSystemWide && (isOptions || !k.output.hasSystemScope()) {
		return nil
	}
	domain, inputDomain := r.Header.Domain, r.Header.Domain-r.DomainShift
	wanted := processes.numberOf(input.optionsOf(inputDomain).system(), domain)
	now := k.output.optionsOf(domain)
	current := uint32(now.process.n)
	if !now.process.set { // the first input with such samplers needs no boundary
		first, isTaken := k.unbounded[now.exporter]
		if !isTaken && isSystemWide {
			if k.unbounded == nil {
				k.unbounded = map[string]uint32{}
			}
			k.unbounded[now.exporter] = wanted
		}
		if !isTaken {
			return nil
		}
		current = first
	}
	if current == wanted {
		return nil
	}
	const templateID = 0xfffc
	b := ipfix.NewBuilder(templateID, 1)
	for i, n := range []uint32{domain, inputDomain, wanted} {
		b.Unsigned(boundaryFields[i].ID, uint64(n))
	}
	return new(r.With(&b.Template, b.Data, nil))
}
