package cms

import (
	"crypto"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/x509"
	"slices"
	"time"
)

// Identity is an ECDSA or RSA key and its certificates.
type Identity struct {
	Key crypto.Signer
	// Chain starts with the key's certificate, which has a subject key
	// identifier. Intermediate certificates may follow.
	Chain []*x509.Certificate

	secret []byte
}

// NewIdentity joins a key and its certificates.
func NewIdentity(key crypto.Signer, chain []*x509.Certificate) (*Identity, error) {
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	secret, err := hkdf.Key(sha256.New, private, nil, "flowprobe notes", sha256.Size)
	return &Identity{Key: key, Chain: chain, secret: secret}, err
}

// Secret returns bytes that only the key's holder can know, and nil for a nil
// Identity. They authenticate notes that nobody else has to check, at a
// fraction of the cost of a signature.
func (id *Identity) Secret() []byte {
	if id == nil {
		return nil
	}
	return id.secret
}

// Expiry returns when the first certificate of the chain runs out.
func (id *Identity) Expiry() time.Time {
	return slices.MinFunc(id.Chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
}
