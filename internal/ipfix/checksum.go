package ipfix

import (
	"bytes"
	"crypto/md5"
)

// ChecksumTemplate returns the message checksum options template (RFC 5655, 8.1.1).
func ChecksumTemplate(id uint16) *Template {
	return &Template{ID: id, Scopes: 1, Fields: []Field{{MessageScope, 1}, {MessageMD5Checksum, md5.Size}}}
}

// ChecksumRoom is what AppendChecksum adds to a message.
const ChecksumRoom = 2*SetHeaderLength + 14 + 1 + md5.Size

// AppendChecksum ends a message with a checksum record and its template, and
// corrects its length.
func AppendChecksum(message []byte, t *Template) []byte {
	message = AppendSet(message, OptionsSetID, t.Append(make([]byte, 0, 14)))
	message = AppendSet(message, t.ID, make([]byte, 1+md5.Size))
	be.PutUint16(message[2:], uint16(len(message)))
	FillChecksum(message, message[len(message)-md5.Size:])
	return message
}

// FillChecksum sets field, a part of message, to the message's checksum.
func FillChecksum(message, field []byte) {
	clear(field)
	sum := md5.Sum(message)
	copy(field, sum[:])
}

// Checksum reports whether a message has a checksum, and whether that is right.
// It changes nothing in the session, so a damaged message can be left out.
func (s *Session) Checksum(message []byte) (present, right bool) {
	field := s.ChecksumField(message)
	return field != nil, field != nil && sumMatches(message, field)
}

// ChecksumField returns the part of a message that is its checksum, or nil.
func (s *Session) ChecksumField(message []byte) []byte {
	domain := be.Uint32(message[12:])
	var own map[uint16]*defined // in this message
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

func collectTemplates(into map[uint16]*defined, b []byte) map[uint16]*defined {
	if into == nil {
		into = map[uint16]*defined{}
	}
	for len(b) >= 4 {
		t, rest, err := parseTemplate(b, OptionsSetID)
		if err != nil {
			break
		}
		into[t.ID], b = newDefined(t), rest
	}
	return into
}

// sumMatches checks stored, which is a part of message.
func sumMatches(message, stored []byte) bool {
	want := bytes.Clone(stored)
	defer copy(stored, want)
	FillChecksum(message, stored)
	return len(want) == md5.Size && bytes.Equal(stored, want)
}
