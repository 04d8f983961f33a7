package anonymize

import (
	"math"
	"net/netip"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// The values that anonymization records carry (RFC 6235, 6.2).
const (
	flagsStable           = 3 // anonymizationFlags: the same key always gives the same mapping
	structuredPermutation = 6 // anonymizationTechnique
)

// Anonymizer rewrites records into one session of its own. It maps IP addresses, hashes identifiers that may be
// addresses, keeps the fields that it knows to be harmless, and drops all others. One goroutine owns it.
type Anonymizer struct {
	key       *Key
	session   ipfix.Session // encodes the rewritten records, and passes them to announce
	viewer    view.Viewer   // of that session
	announced map[announcement]bool

	// These belong to the current call of Take.
	each   func(*ipfix.Record, view.Lazy)
	viewOf view.Lazy         // of the record as it came
	mapped []ipfix.ElementID // the elements whose addresses were mapped
}

// announcement identifies an anonymization record: an element that is mapped in a template.
type announcement struct {
	*ipfix.Template
	element ipfix.ElementID
}

// New returns an Anonymizer that uses key. Nothing else may use the key at the same time.
func New(key *Key) *Anonymizer {
	a := &Anonymizer{key: key}
	a.session = ipfix.Session{OnProblem: func(error) {}, OnRecord: a.announce}
	return a
}

// Take anonymizes r and calls each with the result, which is valid only during that call. Any anonymization records
// that are due come first. If nothing meaningful is left of r, each is not called.
func (a *Anonymizer) Take(r *ipfix.Record, viewOf view.Lazy, each func(*ipfix.Record, view.Lazy)) error {
	a.each, a.viewOf = each, viewOf
	a.mapped = a.mapped[:0]
	nodes := r.Tree()
	scopes := r.Template.Scopes
	if scopes > 0 {
		// Type records describe elements that are dropped, and template ids change in the new session.
		if _, isType := r.Described(); isType || r.Template.Index(ipfix.TemplateId) >= 0 {
			return nil
		}
		// The whole scope must survive. It is tried on a tree of its own, since clean changes lists in place.
		if len(a.clean(r.Tree()[:scopes])) < scopes {
			return nil
		}
	} else {
		nodes = makeExplicit(nodes, r.Template, viewOf())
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

// sideElements lists the elements that hold an aggregated record's addresses, by flow.Side.
var sideElements = [flow.Sides][]ipfix.ElementID{
	{
		ipfix.SourceIPv4Address, ipfix.SourceIPv4Prefix,
		ipfix.SourceIPv6Address, ipfix.SourceIPv6Prefix,
	},
	{
		ipfix.DestinationIPv4Address, ipfix.DestinationIPv4Prefix,
		ipfix.DestinationIPv6Address, ipfix.DestinationIPv6Prefix,
	},
}

// keepPrefixes clears the host bits of an aggregated record's addresses again. Mapping has set some of them, which
// would make a prefix look like a host.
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

// ianaNode returns a field of an element of IANA's registry.
func ianaNode(id ipfix.ElementID, value []byte) ipfix.Node {
	e, _ := new(ipfix.Model).Element(id)
	return ipfix.Node{Element: e, Value: value}
}

// makeExplicit prepares a flow's fields for clean. It adds fields for what the record says only by means that will
// be dropped: a sampling rate that was given for its template id, the event and the translation in an old ASA's field
// types, and the flow key and counts of a packet section. It also removes the all-zero addresses of the other address
// family and of a translation, which would be mapped to real-looking ones.
func makeExplicit(nodes []ipfix.Node, t *ipfix.Template, v *view.Flow) []ipfix.Node {
	src, dst := ipfix.SourceIPv4Address, ipfix.DestinationIPv4Address
	unused := []ipfix.ElementID{ipfix.SourceIPv6Address, ipfix.DestinationIPv6Address}
	size := 4
	if v.Version == 6 {
		src, dst = ipfix.SourceIPv6Address, ipfix.DestinationIPv6Address
		unused = []ipfix.ElementID{ipfix.SourceIPv4Address, ipfix.DestinationIPv4Address}
		size = 16
	}
	unused = append(unused, slices.Concat(translatedAddresses[:]...)...)
	nodes = slices.DeleteFunc(nodes, func(n ipfix.Node) bool {
		return slices.Contains(unused, n.ID) && !slices.ContainsFunc(n.Value, func(c byte) bool { return c != 0 })
	})
	add := func(id ipfix.ElementID, has view.Presence, n uint64) {
		if v.HasAll(has) && t.Index(id) < 0 {
			e := ianaNode(id, nil)
			nodes = append(nodes, ianaNode(id, ipfix.AppendUnsigned(nil, n, int(e.Type.Size()))))
		}
	}
	add(ipfix.SamplingProbability, view.HasTemplateRate, math.Float64bits(1/v.Sampling))
	if v.Event.IsFirewalls() {
		add(ipfix.FirewallEvent, 0, uint64(v.Event))
	}
	if v.NAT != nil {
		nodes = appendTranslation(nodes, t, v.NAT)
	}
	if !v.HasAll(view.HasSrc|view.HasDst) || t.Index(src) >= 0 {
		return nodes
	}
	// The view has addresses that the template lacks, so they come from a packet section.
	nodes = append(nodes, ianaNode(src, v.Src[:size]), ianaNode(dst, v.Dst[:size]))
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

// translatedAddresses lists IANA's elements for an address after a NAT, by flow.Side and then by family.
var translatedAddresses = [flow.Sides][]ipfix.ElementID{
	{ipfix.PostNATSourceIPv4Address, ipfix.PostNATSourceIPv6Address},
	{ipfix.PostNATDestinationIPv4Address, ipfix.PostNATDestinationIPv6Address},
}

// appendTranslation adds the addresses and ports of a translation for which t has none of IANA's elements.
func appendTranslation(nodes []ipfix.Node, t *ipfix.Template, nat *view.Translation) []ipfix.Node {
	ports := [flow.Sides]ipfix.ElementID{ipfix.PostNAPTSourceTransportPort, ipfix.PostNAPTDestinationTransportPort}
	for side, address := range nat.Addrs {
		id := translatedAddresses[side][0]
		if address.Is6() {
			id = translatedAddresses[side][1]
		}
		if address.IsValid() && t.Index(id) < 0 {
			nodes = append(nodes, ianaNode(id, address.AsSlice()))
		}
		if port := nat.Ports[side]; port != 0 && t.Index(ports[side]) < 0 {
			nodes = append(nodes, ianaNode(ports[side], ipfix.AppendUnsigned(nil, uint64(port), 2)))
		}
	}
	return nodes
}

// identifiers lists the elements whose values may be addresses, or be computed from them. They are hashed and not
// dropped, because they still have to tell things apart.
var identifiers = []ipfix.ElementID{
	ipfix.FlowId, ipfix.CommonPropertiesId, ipfix.ObservationPointId,
	ipfix.MeteringProcessId, ipfix.ExportingProcessId,
	ipfix.ObservationDomainId, ipfix.OriginalObservationDomainId,
}

// mayKeep reports whether a field may stay, after mapping if it is an address. t is the type that the field was
// decoded as.
func mayKeep(id ipfix.ElementID, value []byte, t ipfix.Type) bool {
	e, isIANA := new(ipfix.Model).Element(id)
	if id.Enterprise() == ipfix.ReversePEN {
		id = ipfix.ElementID(id.Number())
	}
	switch {
	case !isIANA || id == ipfix.DigestHashValue: // a packet's digest would let a guessed address be tested
		return false
	case id >= ipfix.MPLSTopLabelStackSection && id <= ipfix.MPLSLabelStackSection10:
		return len(value) <= 4 // a longer section may reach into the IP header
	case t != e.Type: // the value is invalid, or an integer that is longer than its type
		return e.Type.IsUnsigned() && len(value) <= 8
	}
	return t != ipfix.TypeOctetArray && t != ipfix.TypeString && t != ipfix.TypeMACAddress
}

// clean anonymizes fields in place, and returns those that stay.
func (a *Anonymizer) clean(nodes []ipfix.Node) []ipfix.Node {
	kept := nodes[:0]
	for _, n := range nodes {
		if a.cleanNode(&n) {
			kept = append(kept, n)
		}
	}
	return kept
}

// cleanNode anonymizes a field in place, and reports whether it stays. A basicList stays only if all its members do.
// A group of records stays only if they all keep the same fields, since they must share a template.
func (a *Anonymizer) cleanNode(n *ipfix.Node) (keep bool) {
	if !mayKeep(n.ID, n.Value, n.Type) {
		return false
	}
	if slices.Contains(identifiers, ipfix.ElementID(n.ID.Number())) {
		n.Value = ipfix.AppendUnsigned(nil, a.key.Identifier(ipfix.Unsigned(n.Value)), len(n.Value))
	}
	switch n.Type {
	case ipfix.TypeIPv4Address, ipfix.TypeIPv6Address:
		n.Value = a.key.Address(n.Value)
		a.mapped = append(a.mapped, n.ID)
	case ipfix.TypeBasicList:
		members := len(n.Members)
		n.Members = a.clean(n.Members)
		return len(n.Members) == members && mayKeep(n.Member.ID, nil, n.Member.Type)
	case ipfix.TypeSubTemplateList, ipfix.TypeSubTemplateMultiList:
		n.Groups = slices.DeleteFunc(n.Groups, func(group [][]ipfix.Node) bool {
			for i := range group {
				group[i] = a.clean(group[i])
			}
			sameID := func(a, b ipfix.Node) bool { return a.ID == b.ID }
			isUneven := func(record []ipfix.Node) bool {
				return len(record) == 0 || !slices.EqualFunc(record, group[0], sameID)
			}
			return slices.ContainsFunc(group, isUneven)
		})
		return len(n.Groups) > 0
	}
	return true
}

// announce passes on a rewritten record. Before it, it passes on an anonymization record (RFC 6235, 6.1) for each
// mapped element that has not been announced for the record's template, or for a template of its lists.
func (a *Anonymizer) announce(r *ipfix.Record) {
	templates := []*ipfix.Template{r.Template}
	for reference := range r.References {
		if reference.Template != nil {
			templates = append(templates, reference.Template)
		}
	}
	if a.announced == nil || len(a.announced) > 1<<16 {
		a.announced = map[announcement]bool{}
	}
	for _, t := range templates {
		for _, id := range a.mapped {
			key := announcement{t, id}
			if !a.announced[key] && mayHold(t, id) {
				a.announced[key] = true
				a.pass(new(anonymizationRecord(r, t, id)))
			}
		}
	}
	a.pass(r)
}

// mayHold reports whether the records of t may have values of an element, in a field or in a basicList of either
// direction.
func mayHold(t *ipfix.Template, id ipfix.ElementID) bool {
	return t.Index(id) >= 0 || t.Index(ipfix.BasicList) >= 0 || t.Index(ipfix.BasicList.Reverse()) >= 0
}

// anonymizationRecord returns the record that says how id is anonymized in t. It has the header of before.
func anonymizationRecord(before *ipfix.Record, t *ipfix.Template, id ipfix.ElementID) ipfix.Record {
	const templateID = 0xfffc // above the ids that Session.Assemble gives out
	b := ipfix.NewBuilder(templateID, 3).
		Unsigned(ipfix.TemplateId, uint64(t.ID)).
		Unsigned(ipfix.InformationElementId, uint64(id.Number())).
		Unsigned(ipfix.PrivateEnterpriseNumber, uint64(id.Enterprise())).
		Unsigned(ipfix.AnonymizationFlags, flagsStable).
		Unsigned(ipfix.AnonymizationTechnique, structuredPermutation)
	return before.With(&b.Template, b.Data, nil)
}

// pass gives a record and its view to the caller of Take.
func (a *Anonymizer) pass(r *ipfix.Record) {
	v := a.viewer.View(r)
	if !r.Template.IsOptions() { // the caller may have reduced the flow's totals
		original := a.viewOf()
		v.Packets, v.Octets = original.Packets, original.Octets
		v.ReversePackets, v.ReverseOctets = original.ReversePackets, original.ReverseOctets
		v.Start = original.Start
	}
	a.each(r, func() *view.Flow { return v })
}
