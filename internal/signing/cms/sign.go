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

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// Sign returns the signature of content that has the given SHA-256 digest.
func Sign(id *Identity, digest [sha256.Size]byte, now time.Time) ([]byte, error) {
	return new(Signature).AddSigner(id, digest, now)
}

// AddSigner returns the encoding of s with one more signer (RFC 5655, 9.1.2).
func (s *Signature) AddSigner(id *Identity, digest [sha256.Size]byte, now time.Time) ([]byte, error) {
	if len(s.Signers) == MaxSigners {
		return nil, fmt.Errorf("it has %d signers, which is the limit", MaxSigners)
	}
	info, err := signerInfo(id, digest[:], now)
	if err != nil {
		return nil, fmt.Errorf("sign: %w", err)
	}
	infos := [][]byte{info}
	algorithms := [][]byte{algorithm(digests[crypto.SHA256].id)}
	for _, signer := range s.Signers {
		infos, algorithms = append(infos, signer.raw), append(algorithms, algorithm(signer.hashID))
	}
	var certificates [][]byte
	for _, c := range slices.Concat(slices.DeleteFunc(slices.Clone(s.certificates), id.renews), id.Chain) {
		certificates = append(certificates, c.Raw)
	}
	signedData := element(tags.SEQUENCE,
		version3,
		set(tags.SET, algorithms...),
		element(tags.SEQUENCE, encodeOID(oidData)),
		set(tagFirst, certificates...),
		set(tags.SET, infos...))
	return element(tags.SEQUENCE, encodeOID(oidSignedData), element(tagFirst, signedData)), nil
}

// renews reports whether the identity's certificate takes the place of old.
// OpenSSL looks only at the first certificate that has a signer's key.
func (id *Identity) renews(old *x509.Certificate) bool {
	cert := id.Chain[0]
	return KeyOf(old) == KeyOf(cert) && bytes.Equal(old.SubjectKeyId, cert.SubjectKeyId) && !old.NotAfter.After(cert.NotAfter) &&
		(bytes.Equal(old.RawIssuer, cert.RawIssuer) || bytes.Equal(old.RawIssuer, old.RawSubject))
}

// HasSigner reports whether adding id would add nothing: its key has signed the
// content, under this very certificate, while that was valid.
func (s *Signature) HasSigner(id *Identity, digest [sha256.Size]byte) bool {
	cert := id.Chain[0]
	return slices.ContainsFunc(s.certificates, cert.Equal) && slices.ContainsFunc(s.Signers, func(signer *Signer) bool {
		return signer.Hash == crypto.SHA256 && signer.names(cert) && bytes.Equal(signer.digest, digest[:]) && signer.check(cert, digest[:]) == nil &&
			!signer.Time.Before(cert.NotBefore) && !signer.Time.After(cert.NotAfter)
	})
}

func signerInfo(id *Identity, digest []byte, now time.Time) ([]byte, error) {
	attributes := [][]byte{
		attribute(oidContentType, encodeOID(oidData)),
		attribute(oidSigningTime, encodeTime(now)),
		attribute(oidMessageDigest, element(tags.OCTET_STRING, digest)),
	}
	// What is signed has the tag of a set, not the one it is stored with (RFC 5652, 5.4).
	signature, err := id.Key.Sign(rand.Reader, sum(crypto.SHA256, set(tags.SET, attributes...)), crypto.SHA256)
	if err != nil {
		return nil, err
	}
	method := algorithm(digests[crypto.SHA256].withECDSA)
	if _, ok := id.Key.Public().(*rsa.PublicKey); ok {
		method = element(tags.SEQUENCE, encodeOID(oidRSA), element(tags.NULL))
	}
	return element(tags.SEQUENCE,
		version3,
		element(tagKeyID, id.Chain[0].SubjectKeyId),
		algorithm(digests[crypto.SHA256].id),
		set(tagFirst, attributes...),
		method,
		element(tags.OCTET_STRING, signature)), nil
}

var version3 = element(tags.INTEGER, []byte{3})

// encode runs a builder on values that are known to be valid.
func encode(build cryptobyte.BuilderContinuation) []byte {
	var b cryptobyte.Builder
	build(&b)
	return b.BytesOrPanic()
}

func element(tag tags.Tag, content ...[]byte) []byte {
	return encode(func(b *cryptobyte.Builder) {
		b.AddASN1(tag, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(content...)) })
	})
}

// set encodes distinct members in the order that DER demands.
func set(tag tags.Tag, members ...[]byte) []byte {
	sorted := slices.SortedFunc(slices.Values(members), bytes.Compare)
	return element(tag, slices.CompactFunc(sorted, bytes.Equal)...)
}

func encodeOID(id oid) []byte {
	return encode(func(b *cryptobyte.Builder) { b.AddASN1ObjectIdentifier(id) })
}

// encodeTime follows RFC 5652, 11.3.
func encodeTime(t time.Time) []byte {
	t = t.UTC()
	if t.Year() >= 1950 && t.Year() < 2050 {
		return element(tags.UTCTime, []byte(t.Format("060102150405Z")))
	}
	return element(tags.GeneralizedTime, []byte(t.Format("20060102150405Z")))
}

func algorithm(id oid) []byte { return element(tags.SEQUENCE, encodeOID(id)) }

func attribute(id oid, value []byte) []byte {
	return element(tags.SEQUENCE, encodeOID(id), element(tags.SET, value))
}
