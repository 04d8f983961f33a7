// Package netflow turns NetFlow v9 packets (RFC 3954) into IPFIX messages, by
// appendix B of RFC 5655.
//
// That appendix is too simple in three ways. An options template counts octets
// and has scope types of its own. Real exporters use field types above 127. And
// flow times mean nothing without the uptime in the header.
package netflow

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"flowprobe/internal/ipfix"
)

// Facts of the packet format.
const (
	Version      = 9
	HeaderLength = 20
)

// The enterprise numbers for fields that IPFIX has no place for. Both are
// reserved, so no real element has them.
const (
	// HighTypes has the field types from 32768 up, less 32768.
	HighTypes = 0xffffffff
	// OddScopes has the scope types that are unknown or of an unusual length.
	OddScopes = 0xfffffffe
)

// Limits of a Translator.
const (
	MaxDomains = 256
	maxFields  = 1 << 15
	// bootSlack is how far the boot time may seem to move, in milliseconds. A
	// header has its time in whole seconds.
	bootSlack = 2000
)

var be = binary.BigEndian

// Translator translates the packets of one exporter. The zero value is ready.
type Translator struct {
	domains map[uint32]*domain
	fields  int
	buf     []byte
}

type domain struct {
	templates map[uint16]*ipfix.Template
	sequence  uint32
	usesBoot  bool   // a template has times that count from it
	boot      int64  // as it was last told, in milliseconds since 1970; or 0
	bootID    uint16 // the template that told it
}

// Check reports why b is not a whole packet.
func Check(b []byte) error {
	if len(b) < HeaderLength || be.Uint16(b) != Version {
		return errors.New("it is too short for a NetFlow v9 packet")
	}
	for body := b[HeaderLength:]; !isPadding(body); {
		id, _, rest, err := ipfix.CutSet(body)
		if err != nil {
			return err
		} else if id > 1 && id < ipfix.MinTemplateID {
			return fmt.Errorf("a FlowSet has the reserved id %d", id)
		}
		body = rest
	}
	return nil
}

func isPadding(b []byte) bool { return !slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) }

// ForgetBoot has the boot times told again, as when another exporter's messages
// have come between.
func (t *Translator) ForgetBoot() {
	for _, d := range t.domains {
		d.boot = 0
	}
}

// Translate calls emit with the packet as a message, which is valid until emit
// returns. A message with the exporter's boot time may come before it.
func (t *Translator) Translate(packet []byte, emit func(message []byte)) error {
	if err := Check(packet); err != nil {
		return err
	}
	h := ipfix.Header{ExportTime: be.Uint32(packet[8:]), Domain: be.Uint32(packet[16:])}
	d, err := t.domain(h.Domain)
	if err != nil {
		return err
	}
	message, records := slices.Grow(t.buf[:0], ipfix.HeaderLength)[:ipfix.HeaderLength], uint32(0)
	for body := packet[HeaderLength:]; !isPadding(body); {
		id, content, rest, _ := ipfix.CutSet(body) // it is checked
		body = rest
		if id >= ipfix.MinTemplateID {
			records += count(d.templates[id], content)
			message = ipfix.AppendSet(message, id, content)
			continue
		}
		if content, err = t.templates(d, id == 1, content); err != nil {
			return err
		}
		if len(content) > 0 {
			message = ipfix.AppendSet(message, id+ipfix.TemplateSetID, content)
		}
	}
	t.buf = message
	if len(message) > ipfix.MaxMessage {
		return errors.New("it is too long for an IPFIX message")
	}
	d.tellBoot(h, int64(h.ExportTime)*1000-int64(be.Uint32(packet[4:])), emit)
	h.Length, h.Sequence = len(message), d.sequence
	h.Put(message)
	d.sequence += records
	emit(message)
	return nil
}

func (t *Translator) domain(id uint32) (*domain, error) {
	if t.domains == nil {
		t.domains = map[uint32]*domain{}
	}
	if t.domains[id] == nil {
		if len(t.domains) == MaxDomains {
			return nil, fmt.Errorf("the exporter has more than %d source ids", MaxDomains)
		}
		t.domains[id] = &domain{templates: map[uint16]*ipfix.Template{}, bootID: 0xffff}
	}
	return t.domains[id], nil
}

func count(t *ipfix.Template, b []byte) (n uint32) {
	if t == nil || t.MinLength() == 0 {
		return 0
	}
	var values [][]byte
	for shortest, err := t.MinLength(), error(nil); len(b) >= shortest; n++ {
		if values, b, err = t.Split(values[:0], b); err != nil {
			break
		}
	}
	return n
}

// tellBoot writes systemInitTimeMilliseconds when it is needed and is news,
// under a template id that the exporter doesn't use.
func (d *domain) tellBoot(h ipfix.Header, boot int64, emit func([]byte)) {
	if !d.usesBoot || boot < 0 || max(boot-d.boot, d.boot-boot) <= bootSlack {
		return
	}
	for d.templates[d.bootID] != nil {
		d.bootID--
	}
	w := ipfix.NewWriter(h.Domain, ipfix.MaxMessage, emit)
	w.Now = h.ExportTime
	w.SetSequence(d.sequence)
	ipfix.NewBuilder(d.bootID, 1).Unsigned(ipfix.ObservationDomainId, uint64(h.Domain)).Unsigned(ipfix.SystemInitTimeMilliseconds, uint64(boot)).Add(w)
	w.Flush()
	d.boot = boot
	d.sequence++
}

// templates translates the records of a template or options template FlowSet.
func (t *Translator) templates(d *domain, options bool, b []byte) (out []byte, err error) {
	for header := map[bool]int{false: 4, true: 6}[options]; len(b) >= header && !isPadding(b[:4]); {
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
		if len(template.Fields) == 0 {
			continue
		}
		if options { // IPFIX demands a scope, so the first field stands in for an empty one
			template.Scopes = max(template.Scopes, 1)
		}
		if err := t.define(d, template); err != nil {
			return nil, err
		}
		out = template.Append(out)
	}
	return out, nil
}

func (t *Translator) define(d *domain, template *ipfix.Template) error {
	fields := t.fields + len(template.Fields)
	if old := d.templates[template.ID]; old != nil {
		fields -= len(old.Fields)
	}
	if fields > maxFields {
		return fmt.Errorf("the exporter's templates have more than %d fields", maxFields)
	}
	t.fields, d.templates[template.ID] = fields, template
	d.usesBoot = d.usesBoot || template.Index(ipfix.FlowStartSysUpTime) >= 0 || template.Index(ipfix.FlowEndSysUpTime) >= 0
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
