package flowipfix

// This file defines the fields of application metadata. A record has only the fields that it has values for.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// The enterprises whose elements are used where IANA has none.
const (
	iana    = 0
	cert    = 6871
	cesnet  = 8057
	ntop    = 35632
	flowmon = 39499
)

// appElements has the element of each application field. Its type decides the field's size and encoding: an
// unsigned number has the type's size, and a string has variable length. Only an enterprise's element needs a
// name, for its type record.
var appElements = [flow.AppFieldCount]ipfix.Element{
	flow.RoundTrip:     enterpriseElement(cert, 21, "reverseFlowDeltaMilliseconds", ipfix.TypeUnsigned32),
	flow.ServerName:    enterpriseElement(cert, 294, "sslServerName", ipfix.TypeString),
	flow.JA4:           enterpriseElement(cesnet, 809, "tlsJa4", ipfix.TypeString),
	flow.ALPN:          enterpriseElement(flowmon, 337, "tlsAlpn", ipfix.TypeString),
	flow.ServerVersion: enterpriseElement(flowmon, 333, "tlsServerVersion", ipfix.TypeUnsigned16),
	flow.DNSName:       enterpriseElement(cert, 179, "dnsName", ipfix.TypeString),
	flow.DNSType:       enterpriseElement(cert, 175, "dnsRRType", ipfix.TypeUnsigned16),
	flow.DNSCode:       enterpriseElement(cert, 177, "dnsResponseCode", ipfix.TypeUnsigned8),
	flow.DNSAnswer:     enterpriseElement(ntop, 398, "dnsResponse", ipfix.TypeString),
	flow.HTTPHost:      {ID: ipfix.HttpRequestHost, Type: ipfix.TypeString},
	flow.HTTPMethod:    {ID: ipfix.HttpRequestMethod, Type: ipfix.TypeString},
	flow.HTTPTarget:    {ID: ipfix.HttpRequestTarget, Type: ipfix.TypeString},
	flow.HTTPUserAgent: {ID: ipfix.HttpUserAgent, Type: ipfix.TypeString},
	flow.HTTPStatus:    {ID: ipfix.HttpStatusCode, Type: ipfix.TypeUnsigned16},
	flow.SSHClient:     enterpriseElement(cert, 171, "sshVersion", ipfix.TypeString),
	flow.SSHServer:     enterpriseElement(cert, 472, "sshServerVersion", ipfix.TypeString),
}

func enterpriseElement(enterprise uint32, number uint16, name string, kind ipfix.Type) ipfix.Element {
	return ipfix.Element{ID: ipfix.EnterpriseID(enterprise, number), Name: name, Type: kind}
}

// EnterpriseElements returns the elements beyond IANA's that the probe's flow records may have.
func EnterpriseElements() (elements []ipfix.Element) {
	for _, e := range appElements {
		if e.ID.Enterprise() != iana {
			elements = append(elements, e)
		}
	}
	return elements
}

// appTemplateFields has the field specifier of each of appElements.
var appTemplateFields = func() (fields [flow.AppFieldCount]ipfix.Field) {
	for f, element := range appElements {
		fields[f] = ipfix.Field{ID: element.ID, Length: element.Type.Size()}
	}
	return fields
}()

// appendMetadata appends the record's application values. A number takes its element's size, however many
// octets it came in.
func appendMetadata(b []byte, r record) []byte {
	for f, value := range r.batch.MetadataOf(r.Record).Values() {
		switch size := appTemplateFields[f].Length; int(size) {
		case ipfix.VariableLength:
			b = ipfix.AppendVariable(b, value)
		case len(value):
			b = append(b, value...)
		default:
			b = appendUnsigned(b, ipfix.Unsigned(value), size)
		}
	}
	return b
}

// describeElements writes a type record (RFC 5610) for each enterprise element that records may have.
func (e *Encoder) describeElements() {
	for f := range e.cfg.Metadata.All {
		if appElements[f].ID.Enterprise() == iana {
			continue
		}
		b := ipfix.NewBuilder(typeTemplate, 2)
		for _, node := range ipfix.TypeRecord(appElements[f]) {
			if node.Type == ipfix.TypeString {
				b.Variable(node.ID, node.Value)
			} else {
				b.Fixed(node.ID, node.Value)
			}
		}
		b.Add(e.Writer)
	}
}
