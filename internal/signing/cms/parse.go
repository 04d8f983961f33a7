package cms

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"flowprobe/internal/cli/textfile"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// The most that a signature may have.
const (
	MaxSigners      = 16
	maxCertificates = 8 * MaxSigners
)

// Signature is a parsed, but not yet verified, SignedData.
type Signature struct {
	Signers      []*Signer // the earliest first
	Size         int       // as it was encoded
	certificates []*x509.Certificate
	kind         oid    // of the content
	content      []byte // nil if the signature is detached
}

// Signer is one SignerInfo.
type Signer struct {
	Hash crypto.Hash // 0 for one that is not accepted
	Time time.Time   // when the signer says it signed; zero if it doesn't

	raw        []byte
	keyID      []byte // either this identifies the certificate,
	issuer     []byte // or these two do
	serial     big.Int
	attributes []byte // as they were signed; nil if the digest itself was
	digest     []byte // from the attributes
	hashID     oid
	method     oid
	parameters cryptobyte.String // of the method
	signature  []byte
}

func malformed(part string) error {
	return fmt.Errorf("the signature is damaged or not CMS: bad %s", part)
}

// Parse reads a detached signature in DER, BER or PEM form.
func Parse(encoded []byte) (*Signature, error) {
	if bytes.HasPrefix(encoded, []byte("MIME-Version")) {
		return nil, errors.New("the signature is in S/MIME form (give openssl -outform DER)")
	}
	if len(encoded) > 0 && encoded[0] != byte(tags.SEQUENCE) {
		if block, _ := pem.Decode(textfile.PEM(encoded)); block != nil {
			encoded = block.Bytes
		}
	}
	s, err := parse(encoded, oidData)
	if err == nil && s.content != nil {
		return nil, errors.New("the signature is not detached: it holds content of its own")
	}
	return s, err
}

// ParseEnclosing reads a signature that holds its content, which is of that kind.
func ParseEnclosing(encoded []byte, kind oid) (*Signature, []byte, error) {
	s, err := parse(encoded, kind)
	if err != nil {
		return nil, nil, err
	}
	return s, s.content, nil
}

func parse(ber []byte, kind oid) (*Signature, error) {
	var info, wrapped, signed, content, certificates, signers cryptobyte.String
	var id oid
	der, ok := ToDER(ber)
	in := cryptobyte.String(der)
	if !ok || !in.ReadASN1(&info, tags.SEQUENCE) ||
		!info.ReadASN1ObjectIdentifier(&id) || !id.Equal(oidSignedData) ||
		!info.ReadASN1(&wrapped, tagFirst) || !wrapped.ReadASN1(&signed, tags.SEQUENCE) {
		return nil, malformed("ContentInfo")
	}
	s := &Signature{Size: len(ber), kind: kind}
	if !signed.SkipASN1(tags.INTEGER) || !signed.SkipASN1(tags.SET) ||
		!signed.ReadASN1(&content, tags.SEQUENCE) || !content.ReadASN1ObjectIdentifier(&id) || !id.Equal(kind) ||
		!content.Empty() && (!content.ReadASN1(&wrapped, tagFirst) || !wrapped.ReadASN1Bytes(&s.content, tags.OCTET_STRING)) ||
		!signed.ReadOptionalASN1(&certificates, nil, tagFirst) || !signed.SkipOptionalASN1(tagSecond) ||
		!signed.ReadASN1(&signers, tags.SET) || signers.Empty() {
		return nil, malformed("SignedData")
	}
	if err := s.parseCertificates(certificates); err != nil {
		return nil, err
	}
	for !signers.Empty() {
		if len(s.Signers) == MaxSigners {
			return nil, fmt.Errorf("the signature has more than %d signers", MaxSigners)
		}
		signer := &Signer{}
		if !signer.parse(&signers, kind) {
			return nil, malformed("SignerInfo")
		}
		s.Signers = append(s.Signers, signer)
	}
	slices.SortStableFunc(s.Signers, func(a, b *Signer) int { return a.Time.Compare(b.Time) })
	return s, nil
}

// parseCertificates passes over other kinds, such as attribute certificates.
func (s *Signature) parseCertificates(in cryptobyte.String) error {
	for !in.Empty() {
		var raw cryptobyte.String
		var tag tags.Tag
		switch {
		case !in.ReadAnyASN1Element(&raw, &tag):
			return malformed("certificate")
		case len(s.certificates) == maxCertificates:
			return fmt.Errorf("the signature has more than %d certificates", maxCertificates)
		case tag == tags.SEQUENCE:
			cert, err := ParseCertificate(raw)
			if err != nil {
				return fmt.Errorf("%w: %w", malformed("certificate"), err)
			}
			s.certificates = append(s.certificates, cert)
		}
	}
	return nil
}

func (s *Signer) parse(in *cryptobyte.String, kind oid) bool {
	var raw, info, attributes cryptobyte.String
	if !in.ReadASN1Element(&raw, tags.SEQUENCE) {
		return false
	}
	s.raw = raw
	ok := raw.ReadASN1(&info, tags.SEQUENCE) && info.SkipASN1(tags.INTEGER) &&
		s.parseIdentifier(&info) && readAlgorithm(&info, &s.hashID, nil) &&
		(!info.PeekASN1Tag(tagFirst) || info.ReadASN1(&attributes, tagFirst) && s.parseAttributes(attributes, kind)) &&
		readAlgorithm(&info, &s.method, &s.parameters) && info.ReadASN1Bytes(&s.signature, tags.OCTET_STRING)
	s.Hash = hashOf(s.hashID)
	return ok && (s.attributes != nil || kind.Equal(oidData)) // RFC 5652, 5.3
}

func (s *Signer) parseIdentifier(in *cryptobyte.String) bool {
	if in.PeekASN1Tag(tagKeyID) {
		return in.ReadASN1Bytes(&s.keyID, tagKeyID) && len(s.keyID) > 0
	}
	var both cryptobyte.String
	return in.ReadASN1(&both, tags.SEQUENCE) &&
		both.ReadASN1Element((*cryptobyte.String)(&s.issuer), tags.SEQUENCE) && both.ReadASN1Integer(&s.serial)
}

// parseAttributes demands one content type and one digest (RFC 5652, 5.3).
func (s *Signer) parseAttributes(in cryptobyte.String, kind oid) bool {
	s.attributes = element(tags.SET, in)
	typed := false
	for !in.Empty() {
		id, value, ok := readAttribute(&in)
		switch {
		case id.Equal(oidContentType):
			ok, typed = ok && !typed && value.ReadASN1ObjectIdentifier(&id) && id.Equal(kind) && value.Empty(), true
		case id.Equal(oidMessageDigest):
			ok = ok && s.digest == nil && value.ReadASN1Bytes(&s.digest, tags.OCTET_STRING) && value.Empty()
		case id.Equal(oidSigningTime) && value.PeekASN1Tag(tags.UTCTime):
			ok = ok && value.ReadASN1UTCTime(&s.Time)
		case id.Equal(oidSigningTime):
			ok = ok && value.ReadASN1GeneralizedTime(&s.Time)
		}
		if !ok {
			return false
		}
	}
	return typed && s.digest != nil
}

// Attribute returns the encoded values of a signed attribute, or nil.
func (s *Signer) Attribute(want oid) []byte {
	var in cryptobyte.String
	all := cryptobyte.String(s.attributes)
	for ok := all.ReadASN1(&in, tags.SET); ok && !in.Empty(); {
		if id, values, _ := readAttribute(&in); id.Equal(want) { // parse has read them all
			return values
		}
	}
	return nil
}

func readAttribute(in *cryptobyte.String) (id oid, values cryptobyte.String, ok bool) {
	var attribute cryptobyte.String
	ok = in.ReadASN1(&attribute, tags.SEQUENCE) && attribute.ReadASN1ObjectIdentifier(&id) && attribute.ReadASN1(&values, tags.SET)
	return id, values, ok
}

// readAlgorithm also gives the parameters, if there is a place for them.
func readAlgorithm(in *cryptobyte.String, id *oid, parameters *cryptobyte.String) bool {
	if parameters == nil {
		parameters = new(cryptobyte.String)
	}
	return in.ReadASN1(parameters, tags.SEQUENCE) && parameters.ReadASN1ObjectIdentifier(id)
}

// ReadHash reads the identifier of a digest algorithm. One that is not accepted gives 0.
func ReadHash(in *cryptobyte.String) (hash crypto.Hash, ok bool) {
	var id oid
	ok = readAlgorithm(in, &id, nil)
	return hashOf(id), ok
}
