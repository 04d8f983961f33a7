package ipfix

import (
	"bytes"
	"crypto/md5"
)

// ChecksumTemplate returns the message checksum options template (RFC 5655, 8.1.1).
func ChecksumTemplate(id uint16) *Template {
	return &Template{ID: id, Scopes: 1, Fields: []Field{{MessageScope, 1}, {MessageMD5Checksum, md5.Size}}}
}

// checksumTemplateLength is the length of the template record of a ChecksumTemplate.
const checksumTemplateLength = 14

// ChecksumRoom is the number of bytes that AppendChecksum adds to a message.
const ChecksumRoom = 2*SetHeaderLength + checksumTemplateLength + 1 + md5.Size

// AppendChecksum ends a message with a checksum record, preceded by t, which must be a ChecksumTemplate. It corrects
// the length in the message's header.
func AppendChecksum(message []byte, t *Template) []byte {
	message = AppendSet(message, OptionsSetID, t.Append(make([]byte, 0, checksumTemplateLength)))
	message = AppendSet(message, t.ID, make([]byte, 1+md5.Size))
	be.PutUint16(message[2:], uint16(len(message)))
	FillChecksum(message, message[len(message)-md5.Size:])
	return message
}

// FillChecksum sets field, which must be a subslice of message, to the MD5 of the message with that field zeroed.
func FillChecksum(message, field []byte) {
	clear(field)
	sum := md5.Sum(message)
	copy(field, sum[:])
}

// Checksum reports whether a message has a checksum, and whether the checksum is right. It defines no template and
// passes on no record, so a damaged message can still be left out. It writes to the message, and restores it before it
// returns.
func (s *Session) Checksum(message []byte) (present, right bool) {
	field := s.ChecksumField(message)
	return field != nil, field != nil && sumMatches(message, field)
}

// ChecksumField returns the subslice of a message that is its checksum, or nil. The checksum's template may be in
// force in the session or defined in the message itself.
func (s *Session) ChecksumField(message []byte) []byte {
	domain := be.Uint32(message[12:])
	var own map[uint16]*definition // the options templates that this message defines
	for body := message[HeaderLength:]; len(body) >= SetHeaderLength; {
		id, content, rest, err := CutSet(body)
		if err != nil { // the last set of RFC 5655's own example claims two bytes too many
			id, content = be.Uint16(body), body[SetHeaderLength:]
		}
		body = rest
		t, ok := own[id]
		if !ok {
			t = s.lookUp(keyOf(domain, id))
		}
		if id == OptionsSetID {
			own = collectTemplates(own, content)
		} else if t.Template != nil && t.checksum >= 0 && t.IsOptions() && len(content) >= t.shortest {
			if values, _, err := t.Split(nil, content); err == nil {
				return values[t.checksum]
			}
		}
	}
	return nil
}

// collectTemplates adds the templates in the content of an options template set to into, which may be nil. It stops at
// the first broken one.
func collectTemplates(into map[uint16]*definition, b []byte) map[uint16]*definition {
	if into == nil {
		into = map[uint16]*definition{}
	}
	for len(b) >= 4 {
		t, rest, err := parseTemplate(b, OptionsSetID)
		if err != nil {
			break
		}
		into[t.ID] = newDefinition(t)
		b = rest
	}
	return into
}

// sumMatches reports whether stored, a subslice of message, is the message's checksum.
func sumMatches(message, stored []byte) bool {
	want := bytes.Clone(stored)
	defer copy(stored, want)
	FillChecksum(message, stored)
	return len(want) == md5.Size && bytes.Equal(stored, want)
}
