package netflow

import (
	"fmt"

	"flowprobe/internal/ipfix"
)

// translateTemplates defines the templates of a template FlowSet, or of an options template FlowSet, in d. It
// returns them as the content of an IPFIX set.
func (t *Translator) translateTemplates(d *domain, options bool, b []byte) (out []byte, err error) {
	templates, err := parseTemplates(options, b)
	for _, template := range templates {
		if err := t.define(d, template); err != nil {
			return nil, err
		}
		out = template.Append(out)
	}
	return out, err
}

// parseTemplates turns the content of a template or options template FlowSet into IPFIX templates. It leaves out a
// template without fields, which IPFIX would take for a withdrawal.
func parseTemplates(options bool, b []byte) (templates []*ipfix.Template, err error) {
	header := 4
	if options {
		header = 6
	}
	for len(b) >= header && !isPadding(b[:4]) {
		template := &ipfix.Template{ID: be.Uint16(b)}
		// A template counts its fields. An options template counts the bytes of its scope fields and of its others.
		scopeBytes, size := 0, 4*int(be.Uint16(b[2:]))
		if options {
			scopeBytes = int(be.Uint16(b[2:]))
			size = scopeBytes + int(be.Uint16(b[4:]))
		}
		if template.ID < ipfix.MinTemplateID || header+size > len(b) || size%4 != 0 || scopeBytes%4 != 0 {
			return nil, fmt.Errorf("template %d is malformed", template.ID)
		}
		for at := 0; at < size; at += 4 {
			kind, length := be.Uint16(b[header+at:]), be.Uint16(b[header+at+2:])
			switch {
			case length == 0: // such a field has no data, and some readers refuse it
			case at < scopeBytes:
				template.Fields = append(template.Fields, scopeField(kind, length))
				template.Scopes++
			case kind >= 1<<15:
				id := ipfix.EnterpriseID(HighTypes, kind-1<<15)
				template.Fields = append(template.Fields, ipfix.Field{ID: id, Length: length})
			default:
				template.Fields = append(template.Fields, ipfix.Field{ID: ipfix.ElementID(kind), Length: length})
			}
		}
		b = b[header+size:]
		if options { // IPFIX demands a scope, so the first field stands in for an empty one
			template.Scopes = max(template.Scopes, 1)
		}
		if len(template.Fields) > 0 {
			templates = append(templates, template)
		}
	}
	return templates, nil
}

// define puts a template in force in d, in place of any with its id. It fails if that would exceed maxFields.
func (t *Translator) define(d *domain, latest *ipfix.Template) error {
	fields := t.fields + len(latest.Fields)
	if old, ok := d.templates[latest.ID]; ok {
		fields -= len(old.Fields)
	}
	if fields > maxFields {
		return fmt.Errorf("the exporter's templates have more than %d fields", maxFields)
	}
	t.fields = fields
	d.templates[latest.ID] = knownTemplate{latest, latest.MinLength()}
	if latest.Index(ipfix.FlowStartSysUpTime) >= 0 || latest.Index(ipfix.FlowEndSysUpTime) >= 0 {
		d.usesBoot = true
	}
	return nil
}

// scopeElements has the IPFIX element for each scope type of RFC 3954, 6.1.
var scopeElements = [...]ipfix.ElementID{
	1: ipfix.ExportingProcessId, // System
	2: ipfix.IngressInterface,   // Interface
	3: ipfix.LineCardId,         // Line Card
	4: ipfix.MeteringProcessId,  // Cache
	5: ipfix.TemplateId,         // Template
}

// scopeField translates a scope field. One of an unknown type, or too long for its element, goes under OddScopes.
func scopeField(kind, length uint16) ipfix.Field {
	isKnown := kind != 0 && int(kind) < len(scopeElements)
	if !isKnown || length > 4 || scopeElements[kind] == ipfix.TemplateId && length > 2 {
		return ipfix.Field{ID: ipfix.EnterpriseID(OddScopes, kind&0x7fff), Length: length}
	}
	return ipfix.Field{ID: scopeElements[kind], Length: length}
}
