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

// Facts of the packet format.
const (
	V5           = 5
	V9           = 9
	HeaderLength = 20 // of v9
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
	MaxDomains = 4096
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
	templates map[uint16]known
	sequence  uint32
	usesBoot  bool   // a template has times that count from it
	boot      int64  // as it was last told, in milliseconds since 1970; or 0
	bootID    uint16 // the template that told it
	sampling  uint16 // of v5, as it was last told
}

// known is a template in force.
type known struct {
	*ipfix.Template
	shortest int // record
}

// Is reports whether a datagram starts as a packet of either version does.
func Is(b []byte) bool { return len(b) >= 2 && b[0] == 0 && (b[1] == V5 || b[1] == V9) }

// Numbering returns a checked packet's domain, its sequence number, and that of the next.
func Numbering(packet []byte) (domain, sequence, next uint32) {
	if packet[1] == V5 { // it counts flows, and v9 packets
		sequence = be.Uint32(packet[16:])
		return uint32(be.Uint16(packet[20:])), sequence, sequence + uint32(be.Uint16(packet[2:]))
	}
	sequence = be.Uint32(packet[12:])
	return be.Uint32(packet[16:]), sequence, sequence + 1
}

// Check reports why b is not a whole packet.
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
		} else if id > 1 && id < ipfix.MinTemplateID {
			return fmt.Errorf("a FlowSet has the reserved id %d", id)
		}
		body = rest
	}
	return nil
}

func isPadding(b []byte) bool { return !slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) }

// Translate calls emit with the packet as a message, which is valid until emit
// returns. A message with the exporter's boot time may come before it.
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
	d.tellBoot(h, bootOf(packet), emit)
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
		t.domains[id] = &domain{templates: map[uint16]known{}, bootID: 0xffff}
	}
	return t.domains[id], nil
}

// bootOf returns milliseconds since 1970.
func bootOf(packet []byte) int64 {
	return int64(be.Uint32(packet[8:]))*1000 - int64(be.Uint32(packet[4:]))
}

func count(t known, b []byte) (n uint32) {
	if t.shortest == 0 {
		return 0
	}
	var values [][]byte
	for err := error(nil); len(b) >= t.shortest; n++ {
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
	for d.templates[d.bootID].Template != nil { // maxFields leaves ids free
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
