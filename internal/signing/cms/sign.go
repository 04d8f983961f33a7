package cms

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// Sign returns a detached signature, in DER, of content that has the given SHA-256 digest.
// now is recorded as the signing time.
func Sign(id *Identity, digest [sha256.Size]byte, now time.Time) ([]byte, error) {
	return new(Signature).AddSigner(id, digest, now)
}

// AddSigner returns s in DER with id as one more signer (RFC 5655, 9.1.2). It leaves out
// the certificates that id renews. It does not change s, or check the signers that s has.
func (s *Signature) AddSigner(id *Identity, digest [sha256.Size]byte, now time.Time) ([]byte, error) {
	return s.AddDescribingSigner(id, digest, now, "")
}

// AddDescribingSigner is AddSigner for a signer who also signs a description of the content, unless that is empty.
func (s *Signature) AddDescribingSigner(
	id *Identity, digest [sha256.Size]byte, now time.Time, description string,
) ([]byte, error) {
	if len(s.Signers) == MaxSigners {
		return nil, fmt.Errorf("it has %d signers, which is the limit", MaxSigners)
	}
	info, err := encodeSignerInfo(id, digest[:], now, description)
	if err != nil {
		return nil, fmt.Errorf("sign: %w", err)
	}
	infos := [][]byte{info}
	algorithms := [][]byte{encodeAlgorithm(digestAlgorithms[crypto.SHA256].id)}
	for _, signer := range s.Signers {
		infos = append(infos, signer.raw)
		algorithms = append(algorithms, encodeAlgorithm(signer.hashID))
	}
	var certificates [][]byte
	kept := slices.DeleteFunc(slices.Clone(s.certificates), id.renews)
	for _, c := range slices.Concat(kept, id.Chain) {
		certificates = append(certificates, c.Raw)
	}
	signedData := encodeElement(tags.SEQUENCE,
		encodedVersion3,
		encodeSet(tags.SET, algorithms...),
		encodeElement(tags.SEQUENCE, encodeOID(oidData)),
		encodeSet(tagContext0, certificates...),
		encodeSet(tags.SET, infos...))
	return encodeElement(tags.SEQUENCE, encodeOID(oidSignedData), encodeElement(tagContext0, signedData)), nil
}

// renews reports whether the identity's certificate takes the place of old: it is for the
// same key, expires no earlier, and has the same issuer unless old is self-signed. The old
// certificate has to go, since OpenSSL looks only at the first that has a signer's key.
func (id *Identity) renews(old *x509.Certificate) bool {
	cert := id.Chain[0]
	sameKey := KeyOf(old) == KeyOf(cert) && bytes.Equal(old.SubjectKeyId, cert.SubjectKeyId)
	sameIssuer := bytes.Equal(old.RawIssuer, cert.RawIssuer)
	wasSelfSigned := bytes.Equal(old.RawIssuer, old.RawSubject)
	return sameKey && !old.NotAfter.After(cert.NotAfter) && (sameIssuer || wasSelfSigned)
}

// HasSigner reports whether adding id would add nothing: its key has signed the
// content with this description, under this very certificate, while that was valid.
func (s *Signature) HasSigner(id *Identity, digest [sha256.Size]byte, description string) bool {
	cert := id.Chain[0]
	isGood := func(signer *Signer) bool {
		signedThis := signer.Hash == crypto.SHA256 && signer.identifies(cert) && bytes.Equal(signer.digest, digest[:])
		whileValid := !signer.Time.Before(cert.NotBefore) && !signer.Time.After(cert.NotAfter)
		return signedThis && whileValid && signer.Description() == description &&
			signer.checkSignature(cert, digest[:]) == nil
	}
	return slices.ContainsFunc(s.certificates, cert.Equal) && slices.ContainsFunc(s.Signers, isGood)
}

// encodeSignerInfo signs a SHA-256 digest, and returns the SignerInfo (RFC 5652, 5.3).
func encodeSignerInfo(id *Identity, digest []byte, now time.Time, description string) ([]byte, error) {
	attributes := [][]byte{
		encodeAttribute(oidContentType, encodeOID(oidData)),
		encodeAttribute(oidSigningTime, encodeTime(now)),
		encodeAttribute(oidMessageDigest, encodeElement(tags.OCTET_STRING, digest)),
	}
	if description != "" {
		attributes = append(attributes, encodeContentHints(description))
	}
	// What is signed has the tag of a set, not the one it is stored with (RFC 5652, 5.4).
	signed := encodeSet(tags.SET, attributes...)
	signature, err := id.Key.Sign(rand.Reader, digestOf(crypto.SHA256, signed), crypto.SHA256)
	if err != nil {
		return nil, err
	}
	method := encodeAlgorithm(digestAlgorithms[crypto.SHA256].withECDSA)
	if _, ok := id.Key.Public().(*rsa.PublicKey); ok {
		method = encodeElement(tags.SEQUENCE, encodeOID(oidRSA), encodeElement(tags.NULL))
	}
	return encodeElement(tags.SEQUENCE,
		encodedVersion3,
		encodeElement(tagKeyID, id.Chain[0].SubjectKeyId),
		encodeAlgorithm(digestAlgorithms[crypto.SHA256].id),
		encodeSet(tagContext0, attributes...),
		method,
		encodeElement(tags.OCTET_STRING, signature)), nil
}

// encodedVersion3 is the version of a SignedData, and of a SignerInfo, that names its
// signer by a subject key identifier.
var encodedVersion3 = encodeElement(tags.INTEGER, []byte{3})
