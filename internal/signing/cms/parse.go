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

// The most signers and certificates that a signature may have. They bound the work of verifying it.
const (
	MaxSigners      = 16
	maxCertificates = 8 * MaxSigners
)

// Signature is a parsed, but not yet verified, SignedData.
type Signature struct {
	Signers      []*Signer // the earliest first
	Size         int       // in bytes, without any PEM armour
	certificates []*x509.Certificate
	contentType  oid
	content      []byte // nil if the signature is detached
}

// Signer is one SignerInfo (RFC 5652, 5.3).
type Signer struct {
	Hash crypto.Hash // 0 for a digest algorithm that is not accepted
	Time time.Time   // when the signer says it signed; zero if it does not say

	raw []byte // the whole SignerInfo, for AddSigner to encode again
	// The certificate is identified by keyID, or else by issuer and serial.
	keyID      []byte
	issuer     []byte
	serial     big.Int
	attributes []byte // as they were signed; nil if the content's digest was signed directly
	digest     []byte // of the content, from the attributes
	hashID     oid
	method     oid               // the signature algorithm
	parameters cryptobyte.String // of the method
	signature  []byte
}

func malformed(part string) error {
	return fmt.Errorf("the signature is damaged or not CMS: bad %s", part)
}

// Parse reads a detached signature in DER, BER or PEM form. It verifies nothing.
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

// ParseEnclosing reads a signature in DER or BER that holds its content, which must be of
// contentType. It returns the signature and the content, and verifies nothing.
func ParseEnclosing(encoded []byte, contentType oid) (*Signature, []byte, error) {
	s, err := parse(encoded, contentType)
	if err != nil {
		return nil, nil, err
	}
	return s, s.content, nil
}

// parse reads a ContentInfo that holds a SignedData (RFC 5652, 3 and 5.1).
func parse(ber []byte, contentType oid) (*Signature, error) {
	var info, wrapped, signed, certificates, signers cryptobyte.String
	var id oid
	der, ok := ToDER(ber)
	in := cryptobyte.String(der)
	if !ok || !in.ReadASN1(&info, tags.SEQUENCE) ||
		!info.ReadASN1ObjectIdentifier(&id) || !id.Equal(oidSignedData) ||
		!info.ReadASN1(&wrapped, tagContext0) || !wrapped.ReadASN1(&signed, tags.SEQUENCE) {
		return nil, malformed("ContentInfo")
	}
	s := &Signature{Size: len(ber), contentType: contentType}
	ok = signed.SkipASN1(tags.INTEGER) && // version
		signed.SkipASN1(tags.SET) && // digestAlgorithms
		s.parseContent(&signed) &&
		signed.ReadOptionalASN1(&certificates, nil, tagContext0) &&
		signed.SkipOptionalASN1(tagContext1) && // crls
		signed.ReadASN1(&signers, tags.SET)
	if !ok || signers.Empty() {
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
		if !signer.parse(&signers, contentType) {
			return nil, malformed("SignerInfo")
		}
		s.Signers = append(s.Signers, signer)
	}
	slices.SortStableFunc(s.Signers, func(a, b *Signer) int { return a.Time.Compare(b.Time) })
	return s, nil
}

// parseContent reads an EncapsulatedContentInfo, which must be of s.contentType. A
// detached signature has the type alone.
func (s *Signature) parseContent(in *cryptobyte.String) bool {
	var info, wrapped cryptobyte.String
	var id oid
	if !in.ReadASN1(&info, tags.SEQUENCE) || !info.ReadASN1ObjectIdentifier(&id) || !id.Equal(s.contentType) {
		return false
	}
	return info.Empty() || info.ReadASN1(&wrapped, tagContext0) && wrapped.ReadASN1Bytes(&s.content, tags.OCTET_STRING)
}

// parseCertificates reads the X.509 certificates of a CertificateSet, and skips other
// kinds, such as attribute certificates.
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
			if errors.Is(err, ErrUnsupported) {
				return err
			} else if err != nil {
				return fmt.Errorf("%w: %w", malformed("certificate"), err)
			}
			s.certificates = append(s.certificates, cert)
		}
	}
	return nil
}

// parse reads the next SignerInfo from in, and reports whether it is well-formed.
func (s *Signer) parse(in *cryptobyte.String, contentType oid) bool {
	var raw, info, attributes cryptobyte.String
	if !in.ReadASN1Element(&raw, tags.SEQUENCE) {
		return false
	}
	s.raw = raw
	ok := raw.ReadASN1(&info, tags.SEQUENCE) &&
		info.SkipASN1(tags.INTEGER) && // version
		s.parseIdentifier(&info) &&
		readAlgorithm(&info, &s.hashID, nil)
	if ok && info.PeekASN1Tag(tagContext0) {
		ok = info.ReadASN1(&attributes, tagContext0) && s.parseAttributes(attributes, contentType)
	}
	ok = ok && readAlgorithm(&info, &s.method, &s.parameters) && info.ReadASN1Bytes(&s.signature, tags.OCTET_STRING)
	s.Hash = hashOf(s.hashID)
	return ok && (s.attributes != nil || contentType.Equal(oidData)) // only plain data may be signed without attributes
}

// parseIdentifier reads a SignerIdentifier: a subject key identifier, or an issuer and a serial number.
func (s *Signer) parseIdentifier(in *cryptobyte.String) bool {
	if in.PeekASN1Tag(tagKeyID) {
		return in.ReadASN1Bytes(&s.keyID, tagKeyID) && len(s.keyID) > 0
	}
	var issuerAndSerial cryptobyte.String
	return in.ReadASN1(&issuerAndSerial, tags.SEQUENCE) &&
		issuerAndSerial.ReadASN1Element((*cryptobyte.String)(&s.issuer), tags.SEQUENCE) &&
		issuerAndSerial.ReadASN1Integer(&s.serial)
}

// parseAttributes reads the signed attributes. They must have exactly one content type,
// which is contentType, and exactly one digest (RFC 5652, 5.3).
func (s *Signer) parseAttributes(in cryptobyte.String, contentType oid) bool {
	s.attributes = encodeElement(tags.SET, in) // what is signed has the tag of a set (RFC 5652, 5.4)
	hasContentType := false
	for !in.Empty() {
		id, value, ok := readAttribute(&in)
		switch {
		case id.Equal(oidContentType):
			ok = ok && !hasContentType && value.ReadASN1ObjectIdentifier(&id) && id.Equal(contentType) && value.Empty()
			hasContentType = true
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
	return hasContentType && s.digest != nil
}

// Attribute returns the encoded values of a signed attribute, or nil.
func (s *Signer) Attribute(want oid) []byte {
	var in cryptobyte.String
	all := cryptobyte.String(s.attributes)
	for ok := all.ReadASN1(&in, tags.SET); ok && !in.Empty(); {
		if id, values, _ := readAttribute(&in); id.Equal(want) { // parseAttributes has checked them all
			return values
		}
	}
	return nil
}

func readAttribute(in *cryptobyte.String) (id oid, values cryptobyte.String, ok bool) {
	var attribute cryptobyte.String
	ok = in.ReadASN1(&attribute, tags.SEQUENCE) &&
		attribute.ReadASN1ObjectIdentifier(&id) &&
		attribute.ReadASN1(&values, tags.SET)
	return id, values, ok
}

// readAlgorithm reads an AlgorithmIdentifier into id and, unless that is nil, parameters.
func readAlgorithm(in *cryptobyte.String, id *oid, parameters *cryptobyte.String) bool {
	if parameters == nil {
		parameters = new(cryptobyte.String)
	}
	return in.ReadASN1(parameters, tags.SEQUENCE) && parameters.ReadASN1ObjectIdentifier(id)
}

// ReadHash reads the AlgorithmIdentifier of a digest. An algorithm that is not accepted
// gives 0; ok is false only if the encoding is malformed.
func ReadHash(in *cryptobyte.String) (hash crypto.Hash, ok bool) {
	var id oid
	ok = readAlgorithm(in, &id, nil)
	return hashOf(id), ok
}
