// Package netflow turns NetFlow v5 and v9 packets (RFC 3954) into IPFIX messages,
// the latter by appendix B of RFC 5655.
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

// The versions, which are the second byte of a packet.
const (
	V5 = 5
	V9 = 9
)

// HeaderLength is the length of a v9 header. A v5 header is longer.
const HeaderLength = 20

// optionsFlowSetID is the id of an options template FlowSet. A template FlowSet has the id 0.
const optionsFlowSetID = 1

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
	MaxDomains = 4096    // v9 source ids and v5 engines
	maxFields  = 1 << 15 // in the templates of all domains
	// bootSlack is how far the boot time may seem to move, in milliseconds, before it is reported again. It wavers
	// because a header has its time in whole seconds.
	bootSlack = 2000
)

var be = binary.BigEndian

// Translator translates the packets of one exporter. The zero value is ready. One goroutine owns it.
type Translator struct {
	domains map[uint32]*domain
	fields  int    // in the templates of all domains
	buf     []byte // the last message, for reuse
}

// domain is the state of one observation domain: a source id in v9, or an engine type and id in v5.
type domain struct {
	templates map[uint16]knownTemplate
	sequence  uint32 // of the next message; IPFIX counts data records, where v9 counts packets
	usesBoot  bool   // a template has times that are relative to the exporter's boot
	boot      int64  // as it was last reported, in milliseconds since 1970; 0 before the first report
	bootID    uint16 // the id of the template that reports it
	sampling  uint16 // the sampling interval of v5, as it was last reported
}

// knownTemplate is a template in force.
type knownTemplate struct {
	*ipfix.Template
	minLength int // of a record
}

// Is reports whether a datagram starts with the version number of NetFlow v5 or v9.
func Is(b []byte) bool { return len(b) >= 2 && b[0] == 0 && (b[1] == V5 || b[1] == V9) }

// Numbering returns a packet's observation domain, its sequence number, and the sequence number that the next packet
// should have. The packet must have passed Check.
func Numbering(packet []byte) (domain, sequence, next uint32) {
	if packet[1] == V5 { // v5 counts flows, and v9 counts packets
		sequence = be.Uint32(packet[16:])
		return uint32(be.Uint16(packet[20:])), sequence, sequence + uint32(be.Uint16(packet[2:]))
	}
	sequence = be.Uint32(packet[12:])
	return be.Uint32(packet[16:]), sequence, sequence + 1
}

// Check returns an error unless b is a whole v5 or v9 packet. It checks the framing, and not the templates or
// records.
func Check(b []byte) error {
	if len(b) < HeaderLength || !Is(b) {
		return errors.New("it is too short for a NetFlow packet")
	} else if b[1] == V5 {
		return checkV5(b)
	}
	for body := b[HeaderLength:]; !isPadding(body); {
		id, _, rest, err := ipfix.CutSet(body)
		if err != nil {
			return err
		} else if id > optionsFlowSetID && id < ipfix.MinTemplateID {
			return fmt.Errorf("a FlowSet has the reserved id %d", id)
		}
		body = rest
	}
	return nil
}

func isPadding(b []byte) bool { return !slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) }

// Translate checks a packet, and calls emit with it as an IPFIX message, which is valid until emit returns. A
// message with the exporter's boot time may be emitted first. After an error, nothing has been emitted.
func (t *Translator) Translate(packet []byte, emit func(message []byte)) error {
	if err := Check(packet); err != nil {
		return err
	}
	h := ipfix.Header{ExportTime: be.Uint32(packet[8:])}
	h.Domain, _, _ = Numbering(packet)
	d, err := t.domain(h.Domain)
	if err != nil {
		return err
	} else if packet[1] == V5 {
		t.translateV5(d, h, packet, emit)
		return nil
	}
	message := t.startMessage()
	var records uint32
	for body := packet[HeaderLength:]; !isPadding(body); {
		id, content, rest, _ := ipfix.CutSet(body) // Check has accepted the framing
		body = rest
		if id >= ipfix.MinTemplateID {
			records += countRecords(d.templates[id], content)
			message = ipfix.AppendSet(message, id, content)
			continue
		}
		if content, err = t.translateTemplates(d, id == optionsFlowSetID, content); err != nil {
			return err
		}
		if len(content) > 0 {
			message = ipfix.AppendSet(message, id+ipfix.TemplateSetID, content) // 0 and 1 become 2 and 3
		}
	}
	t.buf = message
	if len(message) > ipfix.MaxMessage {
		return errors.New("it is too long for an IPFIX message")
	}
	d.reportBoot(h, bootOf(packet), emit)
	h.Length = len(message)
	h.Sequence = d.sequence
	h.Put(message)
	d.sequence += records
	emit(message)
	return nil
}

// startMessage returns the reused buffer, with room for a header that the caller fills in last.
func (t *Translator) startMessage() []byte {
	return slices.Grow(t.buf[:0], ipfix.HeaderLength)[:ipfix.HeaderLength]
}

// domain returns the state of an observation domain, which it creates on first use.
func (t *Translator) domain(id uint32) (*domain, error) {
	if t.domains == nil {
		t.domains = map[uint32]*domain{}
	}
	if t.domains[id] == nil {
		if len(t.domains) == MaxDomains {
			return nil, fmt.Errorf("the exporter has more than %d source ids", MaxDomains)
		}
		t.domains[id] = &domain{templates: map[uint16]knownTemplate{}, bootID: 0xffff}
	}
	return t.domains[id], nil
}

// bootOf returns when a packet's exporter booted, in milliseconds since 1970: the header's time less its uptime.
func bootOf(packet []byte) int64 {
	return int64(be.Uint32(packet[8:]))*1000 - int64(be.Uint32(packet[4:]))
}

// countRecords returns how many whole records a data FlowSet's content has, or 0 if its template is unknown.
func countRecords(t knownTemplate, b []byte) (n uint32) {
	if t.minLength == 0 {
		return 0
	}
	var values [][]byte
	for err := error(nil); len(b) >= t.minLength; n++ {
		if values, b, err = t.Split(values[:0], b); err != nil {
			break
		}
	}
	return n
}

// reportBoot emits a message with systemInitTimeMilliseconds, if a template needs the boot time and that has
// changed. The options record gets a template id that the exporter doesn't use.
func (d *domain) reportBoot(h ipfix.Header, boot int64, emit func([]byte)) {
	if !d.usesBoot || boot < 0 || max(boot-d.boot, d.boot-boot) <= bootSlack {
		return
	}
	for d.templates[d.bootID].Template != nil { // maxFields leaves ids free
		d.bootID--
	}
	w := ipfix.NewWriter(h.Domain, ipfix.MaxMessage, emit)
	w.Now = h.ExportTime
	w.SetSequence(d.sequence)
	ipfix.NewBuilder(d.bootID, 1).
		Unsigned(ipfix.ObservationDomainId, uint64(h.Domain)).
		Unsigned(ipfix.SystemInitTimeMilliseconds, uint64(boot)).
		Add(w)
	w.Flush()
	d.boot = boot
	d.sequence++
}
