package cms_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

var noon = time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)

// selfSigned returns a new key with a certificate that has the template's usages, and lasts a day from noon.
// All such certificates have the same name and key identifier, so only the key tells them apart.
func selfSigned(t *testing.T, template x509.Certificate) *cms.Identity {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	template.Subject = pkix.Name{CommonName: "signer"}
	template.SubjectKeyId = []byte("key")
	template.NotBefore = noon
	template.NotAfter = noon.Add(24 * time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, &template, &template, key.Public(), key)
	Must(t, err)
	cert, err := cms.ParseCertificate(der)
	Must(t, err)
	id, err := cms.NewIdentity(key, []*x509.Certificate{cert})
	Must(t, err)
	return id
}

func parse(t *testing.T, der []byte) *cms.Signature {
	t.Helper()
	s, err := cms.Parse(der)
	Must(t, err)
	return s
}

// check returns why der is no trusted signature of the content.
func check(der []byte, content string, trust cms.Trust) error {
	s, err := cms.Parse(der)
	if err == nil {
		_, err = s.Verify(cms.SumsOf([]byte(content)), trust)
	}
	return err
}

func TestOwnTrustsOneKeyAlone(t *testing.T) {
	own := selfSigned(t, x509.Certificate{})
	namesake := selfSigned(t, x509.Certificate{})
	trust := cms.Trust{Own: own.Chain[0], Now: noon}
	wantError(t, "own key", check(sign(t, own, noon), "flows", trust), nil)
	wantError(t, "another key", check(sign(t, namesake, noon), "flows", trust), cms.ErrBadSignature)
}

func TestACertificateSignsOnlyWhatItsUsageAllows(t *testing.T) {
	const email, stamping = x509.ExtKeyUsageEmailProtection, x509.ExtKeyUsageTimeStamping
	for name, c := range map[string]struct {
		key      x509.KeyUsage
		extended []x509.ExtKeyUsage
		stamped  time.Time
		want     error
	}{
		"digitalSignature": {key: x509.KeyUsageDigitalSignature},
		"keyAgreement":     {key: x509.KeyUsageKeyAgreement, want: cms.ErrUntrusted},
		"emailProtection":  {extended: []x509.ExtKeyUsage{email}},
		"any purpose":      {extended: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}, want: cms.ErrUntrusted},
		"a token":          {extended: []x509.ExtKeyUsage{stamping}, stamped: noon},
		"a no-use token":   {stamped: noon, want: cms.ErrUntrusted},
		"a dual-use token": {extended: []x509.ExtKeyUsage{stamping, email}, stamped: noon, want: cms.ErrUntrusted},
	} {
		id := selfSigned(t, x509.Certificate{KeyUsage: c.key, ExtKeyUsage: c.extended})
		trust := cms.Trust{Anchors: id.Chain, Stamped: c.stamped, Now: noon}
		wantError(t, name, check(sign(t, id, noon), "flows", trust), c.want)
	}
}

func TestAnAuthorityMustBeValidAtTheStampedTime(t *testing.T) {
	id := selfSigned(t, x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping}})
	trust := cms.Trust{Anchors: id.Chain, Stamped: noon.Add(-time.Hour), Now: noon}
	Fails(t, check(sign(t, id, noon), "flows", trust), "not trusted", "not yet valid")
}

func TestOnlyAGoodSignatureIsCreditedToAKey(t *testing.T) {
	id := selfSigned(t, x509.Certificate{})
	der := sign(t, id, noon)
	good, bad := parse(t, der), parse(t, forged(der))
	Equal(t, "signed digest", hex.EncodeToString(good.DigestSignedBy(id.Chain[0])), hex.EncodeToString(digest[:]))
	Equal(t, "signed digest of a forgery", hex.EncodeToString(bad.DigestSignedBy(id.Chain[0])), "")
	Equal(t, "has the signer", good.HasSigner(id, digest, ""), true)
	Equal(t, "has the signer for other content", good.HasSigner(id, [32]byte{}, ""), false)
	Equal(t, "has the signer with a description", good.HasSigner(id, digest, "flows"), false)
	Equal(t, "a forgery has the signer", bad.HasSigner(id, digest, ""), false)
}

func TestSignersAreKeptEarliestFirstUpToTheLimit(t *testing.T) {
	id := selfSigned(t, x509.Certificate{})
	s := new(cms.Signature)
	for minute := cms.MaxSigners - 1; minute >= 0; minute-- {
		der, err := s.AddSigner(id, digest, noon.Add(time.Duration(minute)*time.Minute))
		Must(t, err)
		s = parse(t, der)
	}
	good, err := s.Verify(cms.SumsOf([]byte("flows")), cms.Trust{Anchors: id.Chain, Now: noon})
	Must(t, err)
	Equal(t, "good signers", len(good), cms.MaxSigners)
	for i, signer := range good {
		Equal(t, "signing time after noon", signer.Time.Sub(noon), time.Duration(i)*time.Minute)
	}
	_, err = s.AddSigner(id, digest, noon)
	Fails(t, err, "16 signers, which is the limit")

	// AddSigner refuses only a count that is exactly the limit, so a repeated entry lets it encode a 17th signer.
	s.Signers = append(s.Signers, s.Signers[0])
	der, err := s.AddSigner(id, digest, noon.Add(time.Hour))
	Must(t, err)
	_, err = cms.Parse(der)
	Fails(t, err, "more than 16 signers")
}

func TestSigningTimesKeepTheirCentury(t *testing.T) {
	id := selfSigned(t, x509.Certificate{})
	for _, year := range []int{1949, 1950, 2049, 2050} {
		at := time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
		Equal(t, "year", parse(t, sign(t, id, at)).Signers[0].Time.Year(), year)
	}
}

func TestTheSecretFollowsFromThePrivateKey(t *testing.T) {
	id := selfSigned(t, x509.Certificate{})
	other := selfSigned(t, x509.Certificate{})
	renewed, err := cms.NewIdentity(id.Key, other.Chain)
	Must(t, err)
	Equal(t, "secret after a renewal", hex.EncodeToString(renewed.Secret()), hex.EncodeToString(id.Secret()))
	if bytes.Equal(id.Secret(), other.Secret()) {
		t.Errorf("two keys have the secret %x, want one each", id.Secret())
	}
}

func TestAnIdentityExpiresWithAnyOfItsCertificates(t *testing.T) {
	later := &x509.Certificate{NotAfter: noon.Add(time.Hour)}
	id := cms.Identity{Chain: []*x509.Certificate{later, {NotAfter: noon}, later}}
	Equal(t, "expiry", id.Expiry(), noon)
}
