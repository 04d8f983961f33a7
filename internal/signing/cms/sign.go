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

// Identity is an ECDSA or RSA key and its certificates.
type Identity struct {
	Key crypto.Signer
	// Chain starts with the key's certificate, which has a subject key
	// identifier. Intermediate certificates may follow.
	Chain []*x509.Certificate
}

// Expiry returns when the first certificate of the chain runs out.
func (id *Identity) Expiry() time.Time {
	return slices.MinFunc(id.Chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
}

// Sign returns the signature of content that has the given SHA-256 digest.
func Sign(id *Identity, digest [sha256.Size]byte, now time.Time) ([]byte, error) {
	return new(Signature).AddSigner(id, digest, now)
}

// AddSigner returns the encoding of s with one more signer (RFC 5655, 9.1.2).
func (s *Signature) AddSigner(id *Identity, digest [sha256.Size]byte, now time.Time) ([]byte, error) {
	info, err := signerInfo(id, digest[:], now)
	if err != nil {
		return nil, fmt.Errorf("sign: %w", err)
	}
	infos := [][]byte{info}
	algorithms := [][]byte{algorithm(digests[crypto.SHA256].id)}
	for _, signer := range s.Signers {
		infos, algorithms = append(infos, signer.raw), append(algorithms, algorithm(digests[signer.Hash].id))
	}
	var certificates [][]byte
	for _, c := range slices.Concat(s.certificates, id.Chain) {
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
