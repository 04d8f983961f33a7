package cms

import (
	"crypto"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/x509"
	"slices"
	"time"
)

// Identity is an ECDSA or RSA key and its certificates. It does not change, so any goroutine may use it.
type Identity struct {
	Key crypto.Signer
	// Chain starts with the key's certificate, which has a subject key
	// identifier. Intermediate certificates may follow.
	Chain []*x509.Certificate

	secret []byte
}

// NewIdentity joins a key and its certificates, and derives the secret. It does not check
// that they match.
func NewIdentity(key crypto.Signer, chain []*x509.Certificate) (*Identity, error) {
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	// The label is part of the released format: another one would invalidate every stored MAC.
	secret, err := hkdf.Key(sha256.New, private, nil, "flowprobe notes", sha256.Size)
	return &Identity{Key: key, Chain: chain, secret: secret}, err
}

// Secret returns a MAC key that is derived from the private key, or nil for a nil Identity.
// It authenticates what only the probe itself reads again, such as its journal and
// checkpoints, at a fraction of the cost of a signature. The caller must not change it.
func (id *Identity) Secret() []byte {
	if id == nil {
		return nil
	}
	return id.secret
}

// Expiry returns the earliest time at which a certificate of the chain expires.
func (id *Identity) Expiry() time.Time { return firstExpiry(id.Chain) }

func firstExpiry(certificates []*x509.Certificate) time.Time {
	byExpiry := func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }
	return slices.MinFunc(certificates, byExpiry).NotAfter
}
