package cms_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

// opensslDir is a directory in which OpenSSL runs. Its file "content" has the digest that the tests sign.
type opensslDir string

func newOpenSSLDir(t *testing.T) opensslDir {
	Tools(t, "openssl")
	return opensslDir(filepath.Dir(Write(t, "content", []byte("flows"))))
}

func (w opensslDir) path(name string) string { return filepath.Join(string(w), name) }

func (w opensslDir) openssl(t *testing.T, args string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("openssl", strings.Fields(args)...)
	cmd.Dir = string(w)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("openssl %s: %v\n%s", args, err, &stderr)
	}
	return out
}

func (w opensslDir) certificates(t *testing.T, name string) []*x509.Certificate {
	t.Helper()
	certs, err := identity.LoadCertificates(w.path(name))
	Must(t, err)
	return certs
}

const (
	signContent = "cms -sign -binary -in content -outform DER -signer signer.crt -inkey signer.key "
	newECKey    = "ec -pkeyopt ec_paramgen_curve:P-256"
)

// wantError fails the test unless got wraps want. A nil want demands success.
func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got error %v, want %v", what, got, want)
	}
}

// forged returns the encoding with its last bit flipped. That bit belongs to the last signature value.
func forged(der []byte) []byte {
	der = bytes.Clone(der)
	der[len(der)-1] ^= 1
	return der
}

func TestOpenSSLsSignaturesVerifyUntilTheyAreChanged(t *testing.T) {
	w := newOpenSSLDir(t)
	const pss = "-keyopt rsa_padding_mode:pss"
	for key, variants := range map[string][]string{
		"rsa:2048": {"", "-md sha384", "-keyid", "-noattr", pss, pss + " -md sha512", pss + " -noattr"},
		newECKey:   {"", "-md sha512", "-nocerts", "-noattr"},
	} {
		w.openssl(t, "req -x509 -nodes -subj /CN=signer -keyout signer.key -out signer.crt -newkey "+key)
		trust := cms.Trust{Anchors: w.certificates(t, "signer.crt"), Now: time.Now()}
		for _, flags := range variants {
			name := key + " " + flags
			der := w.openssl(t, signContent+flags)
			mismatch := cms.ErrBadSignature
			if strings.Contains(flags, "-noattr") {
				mismatch = cms.ErrAltered
			}
			wantError(t, name, check(der, "flows", trust), nil)
			wantError(t, name+", other content", check(der, "flaws", trust), cms.ErrAltered)
			wantError(t, name+", forged", check(forged(der), "flows", trust), mismatch)
		}
	}
}

// The signature is GnuTLS's, since OpenSSL 3.0 cannot sign CMS with Ed25519. See testdata/README.md.
func TestAnEd25519SignatureVerifiesUntilItIsChanged(t *testing.T) {
	anchors, err := identity.LoadCertificates("testdata/ed25519.crt")
	Must(t, err)
	trust := cms.Trust{Anchors: anchors, Now: anchors[0].NotAfter}
	der := Read(t, "testdata/ed25519.p7s")
	wantError(t, "as signed", check(der, "flows", trust), nil)
	wantError(t, "other content", check(der, "flaws", trust), cms.ErrAltered)
	wantError(t, "forged", check(forged(der), "flows", trust), cms.ErrBadSignature)
}

func TestWeakAndEnclosingSignaturesAreRefused(t *testing.T) {
	w := newOpenSSLDir(t)
	w.openssl(t, "req -x509 -nodes -subj /CN=signer -keyout signer.key -out signer.crt -newkey "+newECKey)
	for flags, cause := range map[string]string{
		"-md sha1":       "only SHA-256, SHA-384 and SHA-512",
		"-nodetach":      "not detached",
		"-outform SMIME": "S/MIME form",
	} {
		Fails(t, check(w.openssl(t, signContent+flags), "flows", cms.Trust{Anyone: true}), cause)
	}
}

// A salt longer than the hash makes package x509 give up, so the links of such a path are checked in this package.
func TestEveryLinkOfAPathWithRSAPSSIsChecked(t *testing.T) {
	w := newOpenSSLDir(t)
	const request = "req -x509 -nodes "
	w.openssl(t, request+"-subj /CN=root -keyout root.key -out root.crt -newkey rsa:2048")
	w.openssl(t, request+"-subj /CN=middle -keyout middle.key -out middle.crt -CA root.crt -CAkey root.key "+
		"-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max -newkey "+newECKey)
	w.openssl(t, request+"-subj /CN=signer -keyout signer.key -out signer.crt -CA middle.crt -CAkey middle.key "+
		"-newkey "+newECKey)
	der := w.openssl(t, signContent+"-certfile middle.crt")
	trust := cms.Trust{Anchors: w.certificates(t, "root.crt"), Now: time.Now()}
	wantError(t, "as issued", check(der, "flows", trust), nil)
	for _, name := range []string{"middle.crt", "signer.crt"} {
		cert := w.certificates(t, name)[0].Raw
		changed := bytes.Replace(der, cert, forged(cert), 1)
		wantError(t, "forged "+name, check(changed, "flows", trust), cms.ErrUntrusted)
	}
}

func TestOpenSSLVerifiesOurSignatures(t *testing.T) {
	w := newOpenSSLDir(t)
	for _, key := range []string{"rsa:2048", newECKey} {
		w.openssl(t, "req -x509 -nodes -subj /CN=signer -keyout signer.key -out signer.crt -newkey "+key)
		id, err := identity.Load(w.path("signer.key"), w.path("signer.crt"), time.Now())
		Must(t, err)
		Must(t, os.WriteFile(w.path("signature"), sign(t, id, time.Now()), 0o600))
		out := w.openssl(t, "cms -verify -binary -inform DER -in signature -content content -CAfile signer.crt")
		Equal(t, "content verified with "+key, string(out), "flows")
	}
}
