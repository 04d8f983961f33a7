package flowipfix

// This file adds application metadata. A record has just the fields that it has values for.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// The enterprises whose elements are used, since IANA has none for these.
const cert, cesnet, ntop, flowmon = 6871, 8057, 35632, 39499

func text(enterprise uint32, number uint16, name string) ipfix.Element {
	return ipfix.Element{ID: ipfix.EnterpriseID(enterprise, number), Name: name, Type: ipfix.TypeString}
}

var metadataElements = [flow.AppFieldCount]ipfix.Element{
	flow.RoundTrip:     {ID: ipfix.EnterpriseID(cert, 21), Name: "reverseFlowDeltaMilliseconds", Type: ipfix.TypeUnsigned32},
	flow.ServerName:    text(cert, 294, "sslServerName"),
	flow.JA4:           text(cesnet, 809, "tlsJa4"),
	flow.ALPN:          text(flowmon, 337, "tlsAlpn"),
	flow.ServerVersion: {ID: ipfix.EnterpriseID(flowmon, 333), Name: "tlsServerVersion", Type: ipfix.TypeUnsigned16},
	flow.DNSName:       text(cert, 179, "dnsName"),
	flow.DNSType:       {ID: ipfix.EnterpriseID(cert, 175), Name: "dnsRRType", Type: ipfix.TypeUnsigned16},
	flow.DNSCode:       {ID: ipfix.EnterpriseID(cert, 177), Name: "dnsResponseCode", Type: ipfix.TypeUnsigned8},
	flow.DNSAnswer:     text(ntop, 398, "dnsResponse"),
	flow.HTTPHost:      {ID: ipfix.HttpRequestHost, Type: ipfix.TypeString},
	flow.HTTPMethod:    {ID: ipfix.HttpRequestMethod, Type: ipfix.TypeString},
	flow.HTTPTarget:    {ID: ipfix.HttpRequestTarget, Type: ipfix.TypeString},
	flow.HTTPUserAgent: {ID: ipfix.HttpUserAgent, Type: ipfix.TypeString},
	flow.HTTPStatus:    {ID: ipfix.HttpStatusCode, Type: ipfix.TypeUnsigned16},
	flow.SSHClient:     text(cert, 171, "sshVersion"),
	flow.SSHServer:     text(cert, 472, "sshServerVersion"),
}

const (
	firstMetadataTemplate = firstFlowTemplate + uint32(isAggregated)
	metadataIDs           = firstAggregateTemplate - firstMetadataTemplate
	// MaxMetadataTemplates is how many a session has. A record that needs another goes without its metadata.
	MaxMetadataTemplates = 4096
)

// metadataTemplates has one for each shape with each set of fields that has been met.
type metadataTemplates struct {
	byLayout map[uint32]*ipfix.Template
	taken    map[uint16]bool
}

// of returns nil past the limit. The ids are too few for all layouts, so each is a
// hash: the same in every run, unless another layout has taken it first.
func (m *metadataTemplates) of(s shape, fields flow.AppFields) *ipfix.Template {
	layout := uint32(s)<<16 | uint32(fields)
	if t := m.byLayout[layout]; t != nil || len(m.byLayout) == MaxMetadataTemplates {
		return t
	}
	if m.byLayout == nil {
		m.byLayout, m.taken = map[uint32]*ipfix.Template{}, map[uint16]bool{}
	}
	t := s.template()
	for hash := uint64(layout); t.ID < uint16(firstMetadataTemplate) || m.taken[t.ID]; {
		hash = flow.Fold(hash+1, 0x9e3779b97f4a7c15)
		t.ID = uint16(firstMetadataTemplate + uint32(hash>>32)%metadataIDs)
	}
	for f := range fields.All {
		e := &metadataElements[f]
		t.Fields = append(t.Fields, ipfix.Field{ID: e.ID, Length: e.Type.Size()})
	}
	m.byLayout[layout], m.taken[t.ID] = t, true
	return t
}

// encodeWithMetadata writes a record, unless there is no template for it.
func (e *Encoder) encodeWithMetadata(s shape, b *flow.Batch, r *flow.Record) bool {
	metadata := b.MetadataOf(r)
	t := e.metadata.of(s, metadata.Fields())
	if t == nil {
		e.Shortened++
		return false
	}
	e.scratch = s.appendRecord(e.scratch[:0], b, r)
	for f, value := range metadata.Values() {
		if metadataElements[f].Type == ipfix.TypeString {
			e.scratch = ipfix.AppendVariable(e.scratch, value)
		} else {
			e.scratch = append(e.scratch, value...)
		}
	}
	e.Write(t, e.scratch)
	return true
}

// describeElements names the vendors' elements that records may have (RFC 5610).
func (e *Encoder) describeElements() {
	for f := range e.cfg.Metadata.All {
		if metadataElements[f].ID.Enterprise() == 0 {
			continue
		}
		b := ipfix.NewBuilder(typeTemplate, 2)
		for _, n := range ipfix.TypeRecord(metadataElements[f]) {
			if n.Type == ipfix.TypeString {
				b.Variable(n.ID, n.Value)
			} else {
				b.Fixed(n.ID, n.Value)
			}
		}
		b.Add(e.Writer)
	}
}
