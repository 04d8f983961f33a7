package cms_test

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

var digest = sha256.Sum256([]byte("flows"))

func newIdentity(t testing.TB) *cms.Identity {
	spec, _, err := identity.InDir(t.TempDir(), time.Now())
	Must(t, err)
	id, err := identity.Load(spec.KeyPath, spec.CertPath, time.Now())
	Must(t, err)
	return id
}

func sign(t testing.TB, id *cms.Identity, at time.Time) []byte {
	der, err := cms.Sign(id, digest, at)
	Must(t, err)
	return der
}

// verify returns the earliest good signer of the content that has this digest.
func verify(der []byte, digest [32]byte, anchors []*x509.Certificate, now time.Time) (*cms.Verified, error) {
	s, err := cms.Parse(der)
	if err != nil {
		return nil, err
	}
	good, err := s.Verify(cms.Sums{crypto.SHA256: digest[:]}, cms.Trust{Anchors: anchors, Now: now})
	if err != nil {
		return nil, err
	}
	return &good[0], nil
}

func TestOnlyAnchorsAreTrusted(t *testing.T) {
	id := newIdentity(t)
	der := sign(t, id, time.Now())
	for _, anchors := range [][]*x509.Certificate{nil, newIdentity(t).Chain} {
		_, err := verify(der, digest, anchors, time.Now())
		wantError(t, "without its anchor", err, cms.ErrUntrusted)
	}
	_, err := verify(der, digest, id.Chain, time.Now())
	Must(t, err)
}

func TestValidityCountsAtTheSigningTime(t *testing.T) {
	id := newIdentity(t)
	later := time.Now().Add(2 * identity.DefaultLifetime)
	v, err := verify(sign(t, id, time.Now()), digest, id.Chain, later)
	Must(t, err)
	Equal(t, "expired since", v.Expired, true)
	_, err = verify(sign(t, id, later), digest, id.Chain, later)
	wantError(t, "signed after expiry", err, cms.ErrUntrusted)
}

func FuzzVerify(f *testing.F) {
	id := newIdentity(f)
	f.Add(sign(f, id, time.Now()))
	f.Fuzz(func(t *testing.T, der []byte) {
		if _, err := verify(der, [32]byte{}, id.Chain, time.Now()); err == nil {
			t.Error("content that was never signed verifies")
		}
	})
}

// An empty result stands for BER that is refused.
func TestBERBecomesDER(t *testing.T) {
	for ber, der := range map[string]string{
		"3003 020105":                    "3003020105",
		"3080 a080 020105 0000 0000":     "3005a003020105",
		"3083000004 02810105":            "3003020105",
		"2480 0401aa 2404 0402bbcc 0000": "0403aabbcc",
		"3080 020105":                    "",
		"0280 05 0000":                   "",
		"3003 020105 00":                 "",
		"3088 ffffffffffffffff":          "",
		strings.Repeat("3080", 50) + strings.Repeat("0000", 50): "",
	} {
		got, _ := cms.ToDER(Hex(ber))
		Equal(t, ber, hex.EncodeToString(got), der)
	}
}
