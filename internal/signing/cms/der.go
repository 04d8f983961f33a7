package cms

import (
	"bytes"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// encode runs a builder on values that are known to be valid.
func encode(build cryptobyte.BuilderContinuation) []byte {
	var b cryptobyte.Builder
	build(&b)
	return b.BytesOrPanic()
}

// encodeElement returns a DER element whose content is the concatenation of content.
func encodeElement(tag tags.Tag, content ...[]byte) []byte {
	return encode(func(b *cryptobyte.Builder) {
		b.AddASN1(tag, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(content...)) })
	})
}

// encodeSet encodes the members in the order that DER demands, without duplicates.
func encodeSet(tag tags.Tag, members ...[]byte) []byte {
	sorted := slices.SortedFunc(slices.Values(members), bytes.Compare)
	return encodeElement(tag, slices.CompactFunc(sorted, bytes.Equal)...)
}

func encodeOID(id oid) []byte {
	return encode(func(b *cryptobyte.Builder) { b.AddASN1ObjectIdentifier(id) })
}

// encodeTime uses UTCTime from 1950 to 2049, and GeneralizedTime otherwise (RFC 5652, 11.3).
func encodeTime(t time.Time) []byte {
	t = t.UTC()
	if t.Year() >= 1950 && t.Year() < 2050 {
		return encodeElement(tags.UTCTime, []byte(t.Format("060102150405Z")))
	}
	return encodeElement(tags.GeneralizedTime, []byte(t.Format("20060102150405Z")))
}

func encodeAlgorithm(id oid) []byte { return encodeElement(tags.SEQUENCE, encodeOID(id)) }

func encodeAttribute(id oid, value []byte) []byte {
	return encodeElement(tags.SEQUENCE, encodeOID(id), encodeElement(tags.SET, value))
}
