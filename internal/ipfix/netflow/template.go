package netflow

import (
	"fmt"

	"flowprobe/internal/ipfix"
)

// templates translates the records of a template or options template FlowSet.
func (t *Translator) templates(d *domain, options bool, b []byte) (out []byte, err error) {
	templates, err := parseTemplates(options, b)
	for _, template := range templates {
		if err := t.define(d, template); err != nil {
			return nil, err
		}
		out = template.Append(out)
	}
	return out, err
}

func parseTemplates(options bool, b []byte) (templates []*ipfix.Template, err error) {
	header := 4
	if options {
		header = 6
	}
	for len(b) >= header && !isPadding(b[:4]) {
		template, scopeBytes, size := &ipfix.Template{ID: be.Uint16(b)}, 0, 4*int(be.Uint16(b[2:]))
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
			case length == 0: // it has no data, and some readers refuse it
			case at < scopeBytes:
				template.Fields, template.Scopes = append(template.Fields, scope(kind, length)), template.Scopes+1
			case kind >= 1<<15:
				template.Fields = append(template.Fields, ipfix.Field{ID: ipfix.EnterpriseID(HighTypes, kind-1<<15), Length: length})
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

func (t *Translator) define(d *domain, latest *ipfix.Template) error {
	fields := t.fields + len(latest.Fields)
	if old, ok := d.templates[latest.ID]; ok {
		fields -= len(old.Fields)
	}
	if fields > maxFields {
		return fmt.Errorf("the exporter's templates have more than %d fields", maxFields)
	}
	t.fields, d.templates[latest.ID] = fields, known{latest, latest.MinLength()}
	d.usesBoot = d.usesBoot || latest.Index(ipfix.FlowStartSysUpTime) >= 0 || latest.Index(ipfix.FlowEndSysUpTime) >= 0
	return nil
}

// scope translates System, Interface, Line Card, Cache and Template (RFC 3954, 6.1).
func scope(kind, length uint16) ipfix.Field {
	ids := []ipfix.ElementID{1: ipfix.ExportingProcessId, ipfix.IngressInterface, ipfix.LineCardId, ipfix.MeteringProcessId, ipfix.TemplateId}
	if kind == 0 || int(kind) >= len(ids) || length > 4 || ids[kind] == ipfix.TemplateId && length > 2 {
		return ipfix.Field{ID: ipfix.EnterpriseID(OddScopes, kind&0x7fff), Length: length}
	}
	return ipfix.Field{ID: ids[kind], Length: length}
}
