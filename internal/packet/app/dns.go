package app

import (
	"bytes"
	"net/netip"

	"flowprobe/internal/flow"
)

const (
	dnsPort   = 53
	dnsHeader = 12
	maxName   = 255  // in octets, as the message has it
	pointer   = 0xc0 // a label's first octet from this value on starts a compression pointer

	typeA, typeAAAA = 1, 28
)

// isOnDNSPort reports whether DNS is wanted, and the current packet has its port at either end.
func (r *Reader) isOnDNSPort() bool {
	src, dst := r.ports()
	return r.wants.Has(DNS) && (src == dnsPort || dst == dnsPort)
}

// startsFramedDNS matches b against the start of a DNS message over TCP: a length, and a header that counts from
// leastQuestions to one question.
func startsFramedDNS(b []byte, leastQuestions uint16) match {
	switch {
	case len(b) < 2+dnsHeader:
		return maybe
	case be.Uint16(b) < dnsHeader || be.Uint16(b[2+4:]) > 1 || be.Uint16(b[2+4:]) < leastQuestions:
		return no
	}
	return yes
}

// readFramedDNS reads one message of a TCP stream, and has the results of read. Each message resets the side's
// work, so that a long connection is read to its end.
func (r *Reader) readFramedDNS(b []byte) (used, need int) {
	switch startsFramedDNS(b, 0) {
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
	r.side.work = workCounter{}
	r.side.flags &^= isMidstream
	return 2 + length, 0
}

// isOneMessage reports whether b is exactly one DNS message with its length before it.
func isOneMessage(b []byte) bool {
	return startsFramedDNS(b, 1) == yes && 2+int(be.Uint16(b)) == len(b)
}

// readUnorderedDNS reads a segment that is out of order, but holds exactly one message. Any gap before the segment
// counts as Incomplete, and is not waited for.
func (r *Reader) readUnorderedDNS(sequence uint32, b []byte) {
	if s := r.side; int32(sequence-s.next) > 0 {
		r.Counts.GivenUp[Incomplete]++
		r.releaseBuffer(s)
		s.next = sequence + uint32(len(b))
	}
	r.readFramedDNS(b)
}

// readDNS reads a message into the values of the current side. isCut says that the message's end is missing, which
// makes a failure count as Incomplete instead of Malformed.
func (r *Reader) readDNS(message []byte, isCut bool) {
	fault := Malformed
	if isCut {
		fault = Incomplete
	}
	name, typ, answers, ok := r.parseQuestion(message)
	if !ok {
		r.Counts.GivenUp[fault]++
		r.skipQuestion()
		return
	}
	s := r.side
	isResponse := message[2]&0x80 != 0
	// Over TCP, the later messages of a zone transfer may leave the question out.
	if (name != nil || r.descriptor.Key.Protocol() == flow.UDP) && !r.beginQuestion(name, typ) {
		r.Counts.GivenUp[OverLimit]++
		return
	}
	r.Counts.Read[DNS]++
	if isResponse && s.fields.Has(flow.DNSCode) || !isResponse && s.fields.Has(flow.DNSName) { // a repeat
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

// parseQuestion returns the name, as text, and the type of a message's first question, and the bytes after its last
// question. Name and typ are nil if there is no question. ok is false if the message is malformed or cut short.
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
			name, typ = r.nameOf(rest), rest[length:length+2]
			if name == nil {
				return nil, nil, nil, false
			}
		}
		rest = rest[length+typeAndClass:]
	}
	return name, typ, rest, true
}

// nameLength returns the length of the name that b starts with, including its final zero or pointer. It returns 0
// if the name is malformed.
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

// nameOf returns the text of a message's first name, which nameLength has accepted. It returns nil if the name has
// a pointer, since there is no earlier name to point to. The root is written as a dot. A dot within a label is
// escaped, so that the name cannot pass for one in another domain. The result lies in r.text[1].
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

// beginQuestion makes the current packet count in a record of this question, by ending the flow's record if that is
// of another. A packet counts in only one record, so it reports false if the packet has already had another question.
func (r *Reader) beginQuestion(name, typ []byte) bool {
	differs := func(s *side) bool {
		switch {
		case name == nil: // an error may lack the question, and still answer the other side's
			return s == r.side && s.fields.Has(flow.DNSName)
		case !s.fields.Has(flow.DNSName):
			return s == r.side && s.fields.Has(flow.DNSCode)
		}
		var values [flow.AppFieldCount][]byte
		r.store.load(s.values, s.fields, &values, r.loaded[0][:0])
		return !bytes.Equal(values[flow.DNSName], name) || !bytes.Equal(values[flow.DNSType], typ)
	}
	s, partner := r.side, &r.sides[r.flows.Partner(r.id)]
	hadQuestion := r.hadQuestion
	r.hadQuestion = true
	if !differs(s) && !differs(partner) && !s.is(hasUnreadDNS) && !partner.is(hasUnreadDNS) {
		return true
	}
	if !hadQuestion {
		r.endQuestion(partner)
	}
	return !hadQuestion
}

// endQuestion ends the current record, and clears the DNS values of both its directions.
func (r *Reader) endQuestion(partner *side) {
	r.flows.Cut(r.id, flow.NextQuestion)
	for _, s := range [2]*side{r.side, partner} {
		r.clearDNS(s)
		s.flags &^= hasUnreadDNS
	}
}

// skipQuestion handles a DNS message that could not be read. It ends a record that has a name, so that the packet
// does not count under another question's name.
func (r *Reader) skipQuestion() {
	s, partner := r.side, &r.sides[r.flows.Partner(r.id)]
	if r.hadQuestion {
		return
	}
	if (s.fields | partner.fields).Has(flow.DNSName) {
		r.endQuestion(partner)
	}
	s.flags |= hasUnreadDNS
}

// clearDNS drops all values of a side but its round trip.
func (r *Reader) clearDNS(s *side) {
	r.store.free(&s.values)
	s.fields &= 1 << flow.RoundTrip
}

// mayGiveAddresses reports whether the answers to a question of this type may be addresses. Typ is nil if it is
// unknown.
func mayGiveAddresses(typ []byte) bool {
	const typeANY = 255
	return typ == nil || be.Uint16(typ) == typeA || be.Uint16(typ) == typeAAAA || be.Uint16(typ) == typeANY
}

// takeAnswers stores the IP addresses in the count answer records that b starts with, with commas between them.
// Addresses beyond flow.MaxValue count as OverLimit. It reports false if a record is malformed or cut short.
func (r *Reader) takeAnswers(b []byte, count int) (ok bool) {
	const classIN = 1
	const fixed = 10 // the type, class, TTL and length that follow a record's name
	list := r.joined[:0]
	for ok = true; count > 0; count-- {
		at := nameLength(b)
		ok = at > 0 && len(b) >= at+fixed && len(b) >= at+fixed+int(be.Uint16(b[at+8:]))
		if !ok {
			break
		}
		kind := be.Uint32(b[at:]) // the type above the class
		data := b[at+fixed:][:be.Uint16(b[at+8:])]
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
