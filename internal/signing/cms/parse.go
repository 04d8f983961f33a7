package cms

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// MaxSigners is the most signers that a signature may have.
const MaxSigners = 16

// Signature is a parsed, but not yet verified, detached signature.
type Signature struct {
	Signers      []*Signer
	certificates []*x509.Certificate
}

// Signer is one SignerInfo.
type Signer struct {
	Hash crypto.Hash
	Time time.Time // when the signer says it signed; zero if it doesn't

	raw        []byte
	keyID      []byte // either this identifies the certificate,
	issuer     []byte // or these two do
	serial     big.Int
	attributes []byte // as they were signed; nil if the digest itself was
	digest     []byte // from the attributes
	method     oid
	signature  []byte
}

func malformed(part string) error {
	return fmt.Errorf("the signature is damaged or not CMS: bad %s", part)
}

// Parse reads a signature in DER or PEM form.
func Parse(der []byte) (*Signature, error) {
	if bytes.HasPrefix(der, []byte("MIME-Version")) {
		return nil, errors.New("the signature is in S/MIME form (give openssl -outform DER)")
	}
	if block, _ := pem.Decode(der); block != nil && der[0] != byte(tags.SEQUENCE) {
		der = block.Bytes
	}
	var info, wrapped, signed, content, certificates, signers cryptobyte.String
	var kind oid
	in := cryptobyte.String(der)
	if !in.ReadASN1(&info, tags.SEQUENCE) || !in.Empty() ||
		!info.ReadASN1ObjectIdentifier(&kind) || !kind.Equal(oidSignedData) ||
		!info.ReadASN1(&wrapped, tagFirst) || !wrapped.ReadASN1(&signed, tags.SEQUENCE) {
		return nil, malformed("ContentInfo")
	}
	if !signed.SkipASN1(tags.INTEGER) || !signed.SkipASN1(tags.SET) ||
		!signed.ReadASN1(&content, tags.SEQUENCE) || !content.ReadASN1ObjectIdentifier(&kind) || !kind.Equal(oidData) ||
		!signed.ReadOptionalASN1(&certificates, nil, tagFirst) || !signed.SkipOptionalASN1(tagSecond) ||
		!signed.ReadASN1(&signers, tags.SET) || signers.Empty() {
		return nil, malformed("SignedData")
	}
	if !content.Empty() {
		return nil, errors.New("the signature is not detached: it holds content of its own")
	}
	s := &Signature{}
	var err error
	if s.certificates, err = x509.ParseCertificates(certificates); err != nil {
		return nil, fmt.Errorf("%w: %w", malformed("certificate"), err)
	}
	for !signers.Empty() {
		if len(s.Signers) == MaxSigners {
			return nil, fmt.Errorf("the signature has more than %d signers", MaxSigners)
		}
		signer := &Signer{}
		if err := signer.parse(&signers); err != nil {
			return nil, err
		}
		s.Signers = append(s.Signers, signer)
	}
	return s, nil
}

func (s *Signer) parse(in *cryptobyte.String) error {
	var raw, info, attributes cryptobyte.String
	var digest oid
	if !in.ReadASN1Element(&raw, tags.SEQUENCE) {
		return malformed("SignerInfo")
	}
	s.raw = raw
	if !raw.ReadASN1(&info, tags.SEQUENCE) || !info.SkipASN1(tags.INTEGER) ||
		!s.parseIdentifier(&info) || !readAlgorithm(&info, &digest) ||
		info.PeekASN1Tag(tagFirst) && (!info.ReadASN1(&attributes, tagFirst) || !s.parseAttributes(attributes)) ||
		!readAlgorithm(&info, &s.method) || !info.ReadASN1Bytes(&s.signature, tags.OCTET_STRING) {
		return malformed("SignerInfo")
	}
	for hash, d := range digests {
		if d.id.Equal(digest) {
			s.Hash = hash
			return nil
		}
	}
	return fmt.Errorf("the signature uses the digest %v; only SHA-256, SHA-384 and SHA-512 are accepted", digest)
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
func (s *Signer) parseAttributes(in cryptobyte.String) bool {
	s.attributes = element(tags.SET, in)
	typed := false
	for !in.Empty() {
		var attribute, value cryptobyte.String
		var id oid
		ok := in.ReadASN1(&attribute, tags.SEQUENCE) && attribute.ReadASN1ObjectIdentifier(&id) && attribute.ReadASN1(&value, tags.SET)
		switch {
		case id.Equal(oidContentType):
			ok, typed = ok && !typed && value.ReadASN1ObjectIdentifier(&id) && id.Equal(oidData) && value.Empty(), true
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

func readAlgorithm(in *cryptobyte.String, id *oid) bool {
	var algorithm cryptobyte.String
	return in.ReadASN1(&algorithm, tags.SEQUENCE) && algorithm.ReadASN1ObjectIdentifier(id)
}
