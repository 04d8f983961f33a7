package app

import (
	"bytes"
	"net/netip"

	"flowprobe/internal/flow"
)

const (
	dnsPort   = 53
	dnsHeader = 12
	maxName   = 255
	pointer   = 0xc0

	typeA, typeAAAA = 1, 28
)

func (r *Reader) isOnDNSPort() bool {
	src, dst := r.ports()
	return r.wants.Has(DNS) && (src == dnsPort || dst == dnsPort)
}

// opensFramedDNS looks at the length and the header of a message over TCP.
func opensFramedDNS(b []byte, leastQuestions uint16) answer {
	switch {
	case len(b) < 2+dnsHeader:
		return maybe
	case be.Uint16(b) < dnsHeader || be.Uint16(b[2+4:]) > 1 || be.Uint16(b[2+4:]) < leastQuestions:
		return no
	}
	return yes
}

// readFramedDNS reads one message of a stream. Each starts the flow's work anew.
func (r *Reader) readFramedDNS(b []byte) (used, need int) {
	switch opensFramedDNS(b, 0) {
	case no:
		r.giveUp(r.side, Malformed)
		return 0, 0
	case maybe:
		return 0, 2 + dnsHeader
	}
	length := int(be.Uint16(b))
	if need = 2 + min(length, MaxMessage); len(b) < need {
		return 0, need
	}
	r.readDNS(b[2:need], length > MaxMessage)
	r.side.work, r.side.flags = 0, r.side.flags&^isLoose
	return 2 + length, 0
}

func isOneMessage(b []byte) bool { return opensFramedDNS(b, 1) == yes && 2+int(be.Uint16(b)) == len(b) }

// readStray takes a segment that is out of order, but has a message to itself. What is missing before it is not awaited.
func (r *Reader) readStray(sequence uint32, b []byte) {
	if s := r.side; int32(sequence-s.next) > 0 {
		r.Counts.GivenUp[Incomplete]++
		r.release(s)
		s.next = sequence + uint32(len(b))
	}
	r.readFramedDNS(b)
}

// readDNS reads a message, or as much of it as there is.
func (r *Reader) readDNS(message []byte, isCut bool) {
	fault := Malformed
	if isCut {
		fault = Incomplete
	}
	name, typ, answers, ok := r.parseQuestion(message)
	if !ok {
		r.Counts.GivenUp[fault]++
		r.dropQuestion()
		return
	}
	s, isResponse := r.side, message[2]&0x80 != 0
	if (name != nil || r.brief.Key.Protocol() == flow.UDP) && !r.ask(name, typ) { // a transfer's later messages may leave it out
		r.Counts.GivenUp[OverLimit]++
		return
	}
	r.Counts.Read[DNS]++
	if isResponse && s.shown.Has(flow.DNSCode) || !isResponse && s.shown.Has(flow.DNSName) {
		return
	}
	r.clearDNS(s)
	r.set(flow.DNSName, name)
	r.set(flow.DNSType, typ)
	if isResponse {
		r.set(flow.DNSCode, []byte{message[3] & 15})
		if !r.takeAnswers(answers, int(be.Uint16(message[6:]))) && (!isCut || mayGiveAddresses(typ)) {
			r.Counts.GivenUp[fault]++
		}
	}
}

// parseQuestion returns the first question as text and type, if there is one, and what follows the last.
func (r *Reader) parseQuestion(message []byte) (name, typ, rest []byte, ok bool) {
	const typeAndClass = 4
	if len(message) < dnsHeader {
		return nil, nil, nil, false
	}
	rest = message[dnsHeader:]
	for i := range be.Uint16(message[4:]) {
		length := nameLength(rest)
		if length == 0 || len(rest) < length+typeAndClass {
			return nil, nil, nil, false
		}
		if i == 0 {
			if name, typ = r.nameOf(rest), rest[length:length+2]; name == nil {
				return nil, nil, nil, false
			}
		}
		rest = rest[length+typeAndClass:]
	}
	return name, typ, rest, true
}

// nameLength returns that of the name that b starts with, up to any pointer, or 0 if it is malformed.
func nameLength(b []byte) int {
	for at := 0; at < min(len(b), maxName); at += 1 + int(b[at]) {
		switch {
		case b[at] == 0:
			return at + 1
		case b[at] >= pointer:
			return at + 2
		case b[at] > 63:
			return 0
		}
	}
	return 0
}

// nameOf returns the text of a message's first name, or nil if it has a pointer: there is nothing before
// it to point to. The root is a dot, and a dot within a label is escaped, so that it feigns no domain.
func (r *Reader) nameOf(b []byte) []byte {
	name, isWhole := r.text[1][:0], true
	for ; b[0] != 0 && isWhole; b = b[1+b[0]:] {
		if b[0] >= pointer {
			return nil
		}
		if len(name) > 0 {
			name = append(name, '.')
		}
		for label, more := b[1:1+b[0]], true; more && isWhole; {
			var part []byte
			part, label, more = bytes.Cut(label, []byte("."))
			if name, isWhole = appendText(name, part); more && isWhole {
				name = appendEscape(name, '.')
			}
			isWhole = isWhole && len(name) < flow.MaxValue
		}
	}
	if !isWhole {
		r.Counts.GivenUp[OverLimit]++
	}
	if len(name) == 0 {
		return append(name, '.')
	}
	return name[:min(len(name), flow.MaxValue)]
}

// ask ends the record if it has another question. That fails for a packet's second one.
func (r *Reader) ask(name, typ []byte) bool {
	differs := func(s *side) bool {
		switch {
		case name == nil: // an error may come so, in answer to the other side's question
			return s == r.side && s.shown.Has(flow.DNSName)
		case !s.shown.Has(flow.DNSName):
			return s == r.side && s.shown.Has(flow.DNSCode)
		}
		var values [flow.AppFieldCount][]byte
		r.store.load(s.values, s.shown, &values, r.loaded[0][:0])
		return !bytes.Equal(values[flow.DNSName], name) || !bytes.Equal(values[flow.DNSType], typ)
	}
	s, partner, wasAsked := r.side, &r.sides[r.flows.Partner(r.id)], r.asked
	r.asked = true
	if !differs(s) && !differs(partner) && !s.is(isUntracked) && !partner.is(isUntracked) {
		return true
	}
	if !wasAsked {
		r.endQuestion(partner)
	}
	return !wasAsked
}

func (r *Reader) endQuestion(partner *side) {
	r.flows.Cut(r.id, flow.NextQuestion)
	for _, s := range [2]*side{r.side, partner} {
		r.clearDNS(s)
		s.flags &^= isUntracked
	}
}

// dropQuestion takes a message that could not be read. It counts under no other's name.
func (r *Reader) dropQuestion() {
	s, partner := r.side, &r.sides[r.flows.Partner(r.id)]
	if r.asked {
		return
	}
	if (s.shown | partner.shown).Has(flow.DNSName) {
		r.endQuestion(partner)
	}
	s.flags |= isUntracked
}

func (r *Reader) clearDNS(s *side) {
	r.store.free(&s.values)
	s.shown &= 1 << flow.RoundTrip
}

func mayGiveAddresses(typ []byte) bool {
	const typeANY = 255
	return typ == nil || be.Uint16(typ) == typeA || be.Uint16(typ) == typeAAAA || be.Uint16(typ) == typeANY
}

// takeAnswers sets the addresses among so many answers, with commas between them. It reports whether b has them all.
func (r *Reader) takeAnswers(b []byte, count int) (ok bool) {
	const classIN, fixed = 1, 10
	list := r.joined[:0]
	for ok = true; count > 0; count-- {
		at := nameLength(b)
		if ok = at > 0 && len(b) >= at+fixed && len(b) >= at+fixed+int(be.Uint16(b[at+8:])); !ok {
			break
		}
		kind, data := be.Uint32(b[at:]), b[at+fixed:][:be.Uint16(b[at+8:])]
		b = b[at+fixed+len(data):]
		if kind == typeA<<16|classIN && len(data) == 4 || kind == typeAAAA<<16|classIN && len(data) == 16 {
			address, _ := netip.AddrFromSlice(data)
			longer := address.AppendTo(append(list, ','))
			if len(longer) > 1+flow.MaxValue {
				r.Counts.GivenUp[OverLimit]++
				break
			}
			list = longer
		}
	}
	r.set(flow.DNSAnswer, list[min(1, len(list)):])
	return ok
}
