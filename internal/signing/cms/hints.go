package cms

import (
	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

var oidContentHints = oid{1, 2, 840, 113549, 1, 9, 16, 2, 4}

// encodeContentHints returns the attribute by which a signer describes the content (RFC 2634, 2.9).
func encodeContentHints(description string) []byte {
	hints := encodeElement(tags.SEQUENCE, encodeElement(tags.UTF8String, []byte(description)), encodeOID(oidData))
	return encodeAttribute(oidContentHints, hints)
}

// Description returns the text of the signer's contentHints attribute, or "" if there is none.
func (s *Signer) Description() string {
	var hints, text cryptobyte.String
	in := cryptobyte.String(s.Attribute(oidContentHints))
	if !in.ReadASN1(&hints, tags.SEQUENCE) || !hints.ReadASN1(&text, tags.UTF8String) {
		return ""
	}
	return string(text)
}
