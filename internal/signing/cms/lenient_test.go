package cms_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

func TestAnUnderscoreInAPrintableStringIsReadAsOpenSSLReadsIt(t *testing.T) {
	Tools(t, "openssl")
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	template := &x509.Certificate{
		RawSubject:   Hex("3010 310e 300c 0603550403 1305 7473615f31"), // CN=tsa_1
		SubjectKeyId: []byte{1},
		NotBefore:    time.Now().Add(-time.Hour),
		NotAfter:     time.Now().Add(time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	Must(t, err)
	shown, err := exec.Command("openssl", "x509", "-inform", "DER", "-in", Write(t, "c", der), "-subject").Output()
	Must(t, err)
	Contains(t, string(shown), "tsa_1")

	cert, err := cms.ParseCertificate(der)
	Must(t, err)
	Equal(t, "name", cert.Subject.CommonName, "tsa_1")
	EqualSlices(t, "the certificate's bytes", cert.Raw, der)
	Must(t, cert.CheckSignature(cert.SignatureAlgorithm, cert.RawTBSCertificate, cert.Signature))
	id, err := cms.NewIdentity(key, []*x509.Certificate{cert})
	Must(t, err)
	signed, err := cms.Sign(id, sha256.Sum256(nil), time.Now())
	Must(t, err)
	signature, err := cms.Parse(signed)
	Must(t, err)
	_, err = signature.Verify(cms.SumsOf(nil), cms.Trust{Anchors: id.Chain})
	Must(t, err)

	Fails(t, cms.CheckAuthority(cert, time.Now()), "not timeStamping alone")
	Fails(t, cms.CheckAuthority(cert, time.Now().Add(2*time.Hour)), "is not valid at")
}

func TestABrainpoolKeyIsUnsupportedAndNotDamaged(t *testing.T) {
	Tools(t, "openssl")
	key, cert := filepath.Join(t.TempDir(), "key"), filepath.Join(t.TempDir(), "cert")
	Must(t, exec.Command("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:brainpoolP256r1",
		"-nodes", "-subj", "/CN=x", "-keyout", key, "-out", cert).Run())
	signed, err := exec.Command("openssl", "cms", "-sign", "-binary", "-in", cert, "-signer", cert, "-inkey", key,
		"-outform", "DER").Output()
	Must(t, err)
	_, err = cms.Parse(signed)
	Fails(t, err, "curve other than NIST's")
	if !errors.Is(err, cms.ErrUnsupported) {
		t.Errorf("got error %v, want %v", err, cms.ErrUnsupported)
	}
}
