package cms

import (
	"slices"

	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// maxDepth bounds the recursion into nested elements. It is far beyond the nesting of any certificate.
const maxDepth = 40

// constructed is the bit of a tag which says that the content is further elements.
const constructed = 0x20

// ToDER gives an element of BER definite, shortest lengths, and joins the pieces of its
// octet strings (X.690, 10.1 and 10.2). DER comes back as it is. ok is false unless ber is
// exactly one well-formed element.
func ToDER(ber []byte) (der []byte, ok bool) {
	tag, content, rest, ok := readBER(ber, maxDepth)
	if !ok || len(rest) > 0 {
		return nil, false
	}
	return encodeElement(tag, content), true
}

// readBER returns the tag of the first element of in, its content in DER, and the bytes
// after it. depth is how many levels of nesting are still allowed.
func readBER(in []byte, depth int) (tag tags.Tag, content, rest []byte, ok bool) {
	if depth == 0 || len(in) < 2 || in[0]&0x1f == 0x1f { // CMS has no tag above 30
		return 0, nil, nil, false
	}
	tag = tags.Tag(in[0])
	indefinite := in[1] == 0x80
	if indefinite {
		content = in[2:]
		ok = tag&constructed != 0
	} else {
		content, rest, ok = cutContent(in[1:])
	}
	if !ok || tag&constructed == 0 {
		return tag, content, rest, ok
	}
	var members [][]byte
	for indefinite || len(content) > 0 {
		if indefinite && len(content) >= 2 && content[0]|content[1] == 0 { // the end-of-contents octets
			rest = content[2:]
			break
		}
		memberTag, member, after, ok := readBER(content, depth-1)
		if !ok {
			return 0, nil, nil, false
		}
		if tag != tags.OCTET_STRING.Constructed() {
			member = encodeElement(memberTag, member)
		}
		members = append(members, member)
		content = after
	}
	if tag == tags.OCTET_STRING.Constructed() {
		tag = tags.OCTET_STRING
	}
	return tag, slices.Concat(members...), rest, true
}

// cutContent reads the definite length that starts in, which must not be empty. It returns
// that many of the following bytes, and the rest.
func cutContent(in []byte) (content, rest []byte, ok bool) {
	length, in := int(in[0]), in[1:]
	if digits := length - 0x80; digits > 0 { // the long form
		for length = 0; digits > 0; digits-- {
			if len(in) == 0 || length > MaxSize {
				return nil, nil, false
			}
			length = length<<8 | int(in[0])
			in = in[1:]
		}
	}
	if length > len(in) {
		return nil, nil, false
	}
	return in[:length], in[length:], true
}
