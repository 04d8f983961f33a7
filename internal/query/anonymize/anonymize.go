package anonymize

import (
	"math"
	"net/netip"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Values of anonymizationFlags and anonymizationTechnique.
const (
	stable                = 3 // the same key always gives the same
	structuredPermutation = 6
)

// Anonymizer rewrites records into one session of its own. It keeps only what it
// knows to be harmless, or can map. One goroutine owns it.
type Anonymizer struct {
	key     *Key
	session ipfix.Session
	viewer  view.Viewer
	each    func(*ipfix.Record, view.Lazy)
	told    map[told]bool
	mapped  []ipfix.ElementID // in the current record
}

type told struct {
	*ipfix.Template
	element ipfix.ElementID
}

// New returns an Anonymizer that has passed nothing on.
func New(key *Key) *Anonymizer {
	a := &Anonymizer{key: key}
	a.session = ipfix.Session{OnProblem: func(error) {}, OnRecord: a.announce}
	return a
}

// Take calls each with what is left of r, after the records that say what was done to it.
func (a *Anonymizer) Take(r *ipfix.Record, viewOf view.Lazy, each func(*ipfix.Record, view.Lazy)) error {
	a.each, a.mapped = each, a.mapped[:0]
	nodes, scopes := r.Tree(), r.Template.Scopes
	if scopes > 0 {
		_, isType := r.Described()
		// The scope is tried on a tree of its own, since clean changes lists in place.
		if isType || r.Template.Index(ipfix.TemplateId) >= 0 || len(a.clean(r.Tree()[:scopes])) < scopes {
			return nil
		}
	} else {
		nodes = complete(nodes, r.Template, viewOf())
	}
	if nodes = a.clean(nodes); len(nodes) <= scopes {
		return nil
	}
	if scopes == 0 && viewOf().IsAggregated() {
		keepPrefixes(nodes, viewOf().PrefixLengths)
	}
	header := r.Header
	header.Domain = uint32(a.key.Identifier(uint64(header.Domain)))
	return a.session.Assemble(header, scopes, nodes)
}

// sideElements hold an aggregated record's addresses, by flow.Side.
var sideElements = [flow.Sides][]ipfix.ElementID{
	{ipfix.SourceIPv4Address, ipfix.SourceIPv4Prefix, ipfix.SourceIPv6Address, ipfix.SourceIPv6Prefix},
	{ipfix.DestinationIPv4Address, ipfix.DestinationIPv4Prefix, ipfix.DestinationIPv6Address, ipfix.DestinationIPv6Prefix},
}

// keepPrefixes clears the bits that an aggregated record leaves out. Mapped, they would look like a host.
func keepPrefixes(nodes []ipfix.Node, lengths [flow.Sides]uint8) {
	for i, n := range nodes {
		address, isAddress := netip.AddrFromSlice(n.Value)
		for side, length := range lengths {
			if isAddress && slices.Contains(sideElements[side], n.ID) && int(length) < address.BitLen() {
				nodes[i].Value = netip.PrefixFrom(address, int(length)).Masked().Addr().AsSlice()
			}
		}
	}
}

func node(id ipfix.ElementID, value []byte) ipfix.Node {
	e, _ := new(ipfix.Model).Element(id)
	return ipfix.Node{Element: e, Value: value}
}

// complete spells out what a record says only by fields that are left out, and
// drops the zeros of the family that it doesn't have.
func complete(nodes []ipfix.Node, t *ipfix.Template, v *view.Flow) []ipfix.Node {
	src, dst, size := ipfix.SourceIPv4Address, ipfix.DestinationIPv4Address, 4
	unused := []ipfix.ElementID{ipfix.SourceIPv6Address, ipfix.DestinationIPv6Address}
	if v.Version == 6 {
		src, dst, size, unused = unused[0], unused[1], 16, []ipfix.ElementID{src, dst}
	}
	nodes = slices.DeleteFunc(nodes, func(n ipfix.Node) bool {
		return slices.Contains(unused, n.ID) && !slices.ContainsFunc(n.Value, func(c byte) bool { return c != 0 })
	})
	add := func(id ipfix.ElementID, has view.Presence, n uint64) {
		if v.HasAll(has) && t.Index(id) < 0 {
			e := node(id, nil)
			nodes = append(nodes, node(id, ipfix.AppendUnsigned(nil, n, int(e.Type.Size()))))
		}
	}
	add(ipfix.SamplingProbability, view.HasTemplateRate, math.Float64bits(1/v.Sampling))
	if !v.HasAll(view.HasSrc|view.HasDst) || t.Index(src) >= 0 {
		return nodes
	}
	nodes = append(nodes, node(src, v.Src[:size]), node(dst, v.Dst[:size])) // they are from a frame section
	add(ipfix.ProtocolIdentifier, view.HasProtocol, uint64(v.Protocol))
	add(ipfix.SourceTransportPort, view.HasSrcPort, uint64(v.SrcPort))
	add(ipfix.DestinationTransportPort, view.HasDstPort, uint64(v.DstPort))
	if v.Protocol == flow.TCP {
		add(ipfix.TCPControlBits, view.HasFlags, uint64(v.TCPFlags))
	}
	add(ipfix.PacketDeltaCount, view.HasPackets, v.Packets)
	add(ipfix.OctetDeltaCount, view.HasOctets, v.Octets)
	return nodes
}

// identifiers may be addresses, or computed from them. They still have to tell things apart.
var identifiers = []ipfix.ElementID{
	ipfix.FlowId, ipfix.CommonPropertiesId, ipfix.ObservationPointId, ipfix.MeteringProcessId, ipfix.ExportingProcessId, ipfix.ObservationDomainId, ipfix.OriginalObservationDomainId,
}

// isKept reports whether values of an element may stay, mapped if they are addresses.
func isKept(id ipfix.ElementID, value []byte, t ipfix.Type) bool {
	e, isIANA := new(ipfix.Model).Element(id)
	if id.Enterprise() == ipfix.ReversePEN {
		id = ipfix.ElementID(id.Number())
	}
	switch {
	case !isIANA || id == ipfix.DigestHashValue: // it would let a guess be tested
		return false
	case id >= ipfix.MPLSTopLabelStackSection && id <= ipfix.MPLSLabelStackSection10:
		return len(value) <= 4
	case t != e.Type: // it is invalid, or a longer integer
		return e.Type.IsUnsigned() && len(value) <= 8
	}
	return t != ipfix.TypeOctetArray && t != ipfix.TypeString && t != ipfix.TypeMACAddress
}

func (a *Anonymizer) clean(nodes []ipfix.Node) []ipfix.Node {
	kept := nodes[:0]
	for _, n := range nodes {
		if a.cleanNode(&n) {
			kept = append(kept, n)
		}
	}
	return kept
}

func (a *Anonymizer) cleanNode(n *ipfix.Node) (keep bool) {
	if !isKept(n.ID, n.Value, n.Type) {
		return false
	}
	if slices.Contains(identifiers, ipfix.ElementID(n.ID.Number())) {
		n.Value = ipfix.AppendUnsigned(nil, a.key.Identifier(ipfix.Unsigned(n.Value)), len(n.Value))
	}
	switch n.Type {
	case ipfix.TypeIPv4Address, ipfix.TypeIPv6Address:
		n.Value, a.mapped = a.key.Address(n.Value), append(a.mapped, n.ID)
	case ipfix.TypeBasicList:
		members := len(n.Members)
		n.Members = a.clean(n.Members)
		return len(n.Members) == members && isKept(n.Member.ID, nil, n.Member.Type)
	case ipfix.TypeSubTemplateList, ipfix.TypeSubTemplateMultiList:
		n.Groups = slices.DeleteFunc(n.Groups, func(group [][]ipfix.Node) bool {
			for i := range group {
				group[i] = a.clean(group[i])
			}
			isUneven := func(record []ipfix.Node) bool {
				return len(record) == 0 || !slices.EqualFunc(record, group[0], func(a, b ipfix.Node) bool { return a.ID == b.ID })
			}
			return slices.ContainsFunc(group, isUneven)
		})
		return len(n.Groups) > 0
	}
	return true
}

// announce passes a record on, after an anonymization record (RFC 6235, 6.1)
// for each mapped element of a template that is new.
func (a *Anonymizer) announce(r *ipfix.Record) {
	templates := []*ipfix.Template{r.Template}
	for reference := range r.References {
		if reference.Template != nil {
			templates = append(templates, reference.Template)
		}
	}
	if a.told == nil || len(a.told) > 1<<16 {
		a.told = map[told]bool{}
	}
	for _, t := range templates {
		for _, id := range a.mapped {
			if key := (told{t, id}); !a.told[key] && (t.Index(id) >= 0 || t.Index(ipfix.BasicList) >= 0) {
				a.told[key] = true
				a.pass(new(anonymizationRecord(r, t, id)))
			}
		}
	}
	a.pass(r)
}

func anonymizationRecord(before *ipfix.Record, t *ipfix.Template, id ipfix.ElementID) ipfix.Record {
	const templateID = 0xfffc // beyond those that are assembled
	b := ipfix.NewBuilder(templateID, 3).Unsigned(ipfix.TemplateId, uint64(t.ID)).Unsigned(ipfix.InformationElementId, uint64(id.Number())).
		Unsigned(ipfix.PrivateEnterpriseNumber, uint64(id.Enterprise())).Unsigned(ipfix.AnonymizationFlags, stable).Unsigned(ipfix.AnonymizationTechnique, structuredPermutation)
	return before.With(&b.Template, b.Data, nil)
}

func (a *Anonymizer) pass(r *ipfix.Record) {
	v := a.viewer.View(r)
	a.each(r, func() *view.Flow { return v })
}
