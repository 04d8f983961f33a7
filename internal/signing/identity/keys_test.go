package identity

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
)

func TestOnlyTheOwnerCanReachAGeneratedKey(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	spec, _, err := InDir(dir, time.Now())
	Must(t, err)
	for path, want := range map[string]fs.FileMode{dir: 0o700, spec.KeyPath: 0o600} {
		info, err := os.Stat(path)
		Must(t, err)
		Equal(t, "mode of "+path, info.Mode().Perm(), want)
	}
}

func TestOpenSSLReadsAGeneratedRSACertificate(t *testing.T) {
	Tools(t, "openssl")
	dir := t.TempDir()
	spec := Spec{KeyPath: dir + "/key", CertPath: dir + "/crt", Name: "edge", RSA: true, Lifetime: day}
	Must(t, Generate(spec, time.Date(2024, 5, 10, 12, 0, 0, 0, time.UTC)))
	text, err := exec.Command("openssl", "x509", "-noout", "-text", "-in", spec.CertPath).Output()
	Must(t, err)
	Contains(t, string(text), "(3072 bit)", "edge", "Digital Signature", "CA:FALSE", "Subject Key Identifier",
		"Not Before: May 10 11:00:00 2024 GMT", "Not After : May 11 12:00:00 2024 GMT")
}

func TestShortRSAKeysAreRefusedInEitherEncoding(t *testing.T) {
	key, err := rsa.GenerateKey(rand.Reader, 1024)
	Must(t, err)
	pkcs8, err := x509.MarshalPKCS8PrivateKey(key)
	Must(t, err)
	for _, der := range [][]byte{pkcs8, x509.MarshalPKCS1PrivateKey(key)} {
		_, err := Load(Write(t, "key", der), "unread", time.Now())
		Fails(t, err, "needs 2048 bits, and this one has 1024")
	}
}

// certify returns the path of a certificate for the key, made from the template and valid for a day.
func certify(t *testing.T, key crypto.Signer, template *x509.Certificate) string {
	template.NotAfter = time.Now().Add(day)
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	Must(t, err)
	return Write(t, "crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func TestACertificateWhoseSignaturesWouldNotVerifyIsRefused(t *testing.T) {
	spec := generate(t, time.Now())
	key, err := loadKey(spec.KeyPath)
	Must(t, err)
	keyID := []byte("key")
	for cause, template := range map[string]*x509.Certificate{
		"no subject key identifier": {},
		"lacks digitalSignature":    {SubjectKeyId: keyID, KeyUsage: x509.KeyUsageKeyAgreement},
		"lacks emailProtection":     {SubjectKeyId: keyID, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}},
	} {
		_, err := Load(spec.KeyPath, certify(t, key, template), time.Now())
		Fails(t, err, cause)
	}
}

func TestTheKeysCertificateIsMovedToTheFront(t *testing.T) {
	own, other := generate(t, time.Now()), generate(t, time.Now())
	inFile, err := LoadAnchors([]string{other.CertPath, own.CertPath})
	Must(t, err)
	if len(inFile) != 2 {
		t.Fatalf("got %d certificates from two files, want 2", len(inFile))
	}
	bundle := Write(t, "bundle", slices.Concat(Read(t, other.CertPath), Read(t, own.CertPath)))
	id, err := Load(own.KeyPath, bundle, time.Now())
	Must(t, err)
	Equal(t, "first serial number", id.Chain[0].SerialNumber.String(), inFile[1].SerialNumber.String())
	Equal(t, "second serial number", id.Chain[1].SerialNumber.String(), inFile[0].SerialNumber.String())
}

func TestAnUnsignedHolderMakesNoKey(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("STATE_DIRECTORY", dir)
	h := Holder{Unsigned: true}
	Must(t, h.Load())
	Equal(t, "signer", h.Signer(), nil)
	files, err := os.ReadDir(dir)
	Must(t, err)
	Equal(t, "files in the state directory", len(files), 0)
}

func TestTLSTrustsOnlyItsCAInBothDirections(t *testing.T) {
	files := TLS{CA: generate(t, time.Now()).CertPath, ServerName: "collector.example"}
	Must(t, files.Load())
	cfg := files.Config()
	Equal(t, "lowest version", tls.VersionName(cfg.MinVersion), "TLS 1.2")
	Equal(t, "server name", cfg.ServerName, "collector.example")
	want := x509.NewCertPool()
	want.AppendCertsFromPEM(Read(t, files.CA))
	for peer, got := range map[string]*x509.CertPool{"servers": cfg.RootCAs, "clients": cfg.ClientCAs} {
		if !want.Equal(got) {
			t.Errorf("roots for %s: got %v, want %v", peer, got, want)
		}
	}
}
