package timestamp_test

import (
	"bytes"
	"crypto/sha1"
	"encoding/asn1"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
	"flowprobe/internal/signing/timestamp"
)

// tstInfo is the part of a TSTInfo (RFC 3161, 2.4.2) that is not optional.
type tstInfo struct {
	Version int
	Policy  asn1.ObjectIdentifier
	Imprint struct {
		Algorithm struct{ ID asn1.ObjectIdentifier }
		Digest    []byte
	}
	Serial int
	Time   time.Time `asn1:"generalized"`
}

func goodInfo() tstInfo {
	info := tstInfo{Version: 1, Policy: asn1.ObjectIdentifier{1, 2, 3, 4}, Time: time.Now().UTC()}
	info.Imprint.Algorithm.ID = asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 1}
	info.Imprint.Digest = digest[:]
	return info
}

// openssl runs a command beside the authority's keys, and returns its output.
func openssl(t *testing.T, a *Authority, args string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("openssl", strings.Fields(args)...)
	cmd.Dir = filepath.Dir(a.CA)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("openssl %s: %v\n%s", args, err, &stderr)
	}
	return out
}

// signToken has the authority's key sign a token that `openssl ts` would not issue. The flag -cades makes the token
// name its certificate.
func signToken(t *testing.T, a *Authority, info tstInfo, flags string) []byte {
	t.Helper()
	der, err := asn1.Marshal(info)
	Must(t, err)
	Must(t, os.WriteFile(filepath.Join(filepath.Dir(a.CA), "info"), der, 0o600))
	return openssl(t, a, "cms -sign -binary -nodetach -outform DER -in info "+
		"-econtent_type 1.2.840.113549.1.9.16.1.4 -signer tsa.crt -inkey tsa.key "+flags)
}

// checkToken returns why a token of signToken is refused.
func checkToken(t *testing.T, a *Authority, info tstInfo, flags string) error {
	t.Helper()
	token, err := timestamp.Parse(signToken(t, a, info, flags))
	if err != nil {
		return err
	}
	return token.Verify(cms.SumsOf(content), a.Anchors)
}

func TestATokenOfAnExpiredAuthorityIsNotTaken(t *testing.T) {
	late := goodInfo()
	late.Time = late.Time.AddDate(1, 0, 0)
	reply := signToken(t, NewAuthority(t, ""), late, "-cades")
	answer := func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(reply) }
	server := httptest.NewServer(http.HandlerFunc(answer))
	defer server.Close()
	url, err := timestamp.ParseURL(server.URL)
	Must(t, err)
	_, err = timestamp.Get(t.Context(), url, digest[:], time.Now())
	Fails(t, err, `the certificate of "CN=authority" is not valid at`)
}

func TestEachFlawOfAWellSignedTokenIsNamed(t *testing.T) {
	a := NewAuthority(t, "")
	Must(t, checkToken(t, a, goodInfo(), "-cades"))
	Fails(t, checkToken(t, a, goodInfo(), ""), "does not name the certificate")
	Fails(t, checkToken(t, a, goodInfo(), "-cades -signer root.crt -inkey root.key"), "no reply of RFC 3161")

	newer := goodInfo()
	newer.Version = 2
	Fails(t, checkToken(t, a, newer, "-cades"), "no reply of RFC 3161")

	early := goodInfo()
	early.Time = early.Time.AddDate(-1, 0, 0)
	Fails(t, checkToken(t, a, early, "-cades"), "not trusted", "not yet valid")

	weak := goodInfo()
	weakDigest := sha1.Sum(content)
	weak.Imprint.Algorithm.ID = asn1.ObjectIdentifier{1, 3, 14, 3, 2, 26}
	weak.Imprint.Digest = weakDigest[:]
	Fails(t, checkToken(t, a, weak, "-cades"), "another digest than SHA-256")
}

func TestAnotherCertificateOfTheSameKeyDoesNotPass(t *testing.T) {
	for _, settings := range []string{"ess_cert_id_alg = sha1", "ess_cert_id_alg = sha256"} {
		a := NewAuthority(t, settings)
		dir := filepath.Dir(a.CA)
		named, err := identity.LoadCertificates(filepath.Join(dir, "tsa.crt"))
		Must(t, err)
		openssl(t, a, "req -x509 -subj /CN=twin -key tsa.key -CA root.crt -CAkey root.key -out twin.crt "+
			"-addext extendedKeyUsage=critical,timeStamping -set_serial "+named[0].SerialNumber.String())
		twin, err := identity.LoadCertificates(filepath.Join(dir, "twin.crt"))
		Must(t, err)
		// Without -cert in the query the token holds no certificate, so the verifier takes the anchor's.
		reply, err := a.Reply(openssl(t, a, fmt.Sprintf("ts -query -sha256 -digest %x", digest)))
		Must(t, err)
		token, err := timestamp.Parse(reply)
		Must(t, err)
		Must(t, token.Verify(cms.SumsOf(content), named))
		Fails(t, token.Verify(cms.SumsOf(content), twin), `does not name the certificate of "CN=twin"`)
	}
}

func TestOnlyTheTwoGrantingStatusesGiveAToken(t *testing.T) {
	reply, err := timestamp.Get(t.Context(), NewAuthority(t, "").URL, digest[:], time.Now())
	Must(t, err)
	granted := Hex("3003 020100")
	if at := bytes.Index(reply, granted); at != 4 {
		t.Fatalf("the status is at offset %d, want 4", at)
	}
	_, err = timestamp.Parse(bytes.Replace(reply, granted, Hex("3003 020101"), 1))
	Must(t, err)
	_, err = timestamp.Parse(bytes.Replace(reply, granted, Hex("3003 020102"), 1))
	Fails(t, err, "refused, with status 2")
}
