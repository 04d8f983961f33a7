package flowtest

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/identity"
)

// Authority is an RFC 3161 time-stamp authority: `openssl ts -reply` behind an HTTP server on loopback. It is safe
// for concurrent use, and stops when the test ends.
type Authority struct {
	URL     *url.URL
	CA      string              // the path of the root certificate
	Anchors []*x509.Certificate // the content of CA
	// Outage is the number of further requests to refuse with status 503.
	Outage atomic.Int64

	dir string     // OpenSSL's working directory, with the keys and the configuration
	mu  sync.Mutex // serializes runs of OpenSSL, which share the file of the serial number
}

// NewAuthority starts an authority with new keys. Settings are further lines for OpenSSL's TSA configuration.
func NewAuthority(t testing.TB, settings string) *Authority {
	t.Helper()
	Tools(t, "openssl")
	a := &Authority{dir: t.TempDir()}
	a.CA = filepath.Join(a.dir, "root.crt")
	Must(t, os.WriteFile(filepath.Join(a.dir, "tsa.cnf"), []byte(`[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = tsa.crt
signer_key = tsa.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256, sha512
`+settings+"\n"), 0o600))
	const request = "req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "
	for _, args := range []string{
		request + "-x509 -subj /CN=root -keyout root.key -out root.crt",
		request + "-subj /CN=authority -CA root.crt -CAkey root.key -keyout tsa.key -out tsa.crt " +
			"-addext extendedKeyUsage=critical,timeStamping",
	} {
		_, err := a.openssl(nil, strings.Fields(args)...)
		Must(t, err)
	}
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	var urlErr, err error
	a.URL, urlErr = url.Parse(server.URL)
	a.Anchors, err = identity.LoadCertificates(a.CA)
	Must(t, errors.Join(urlErr, err))
	return a
}

// openssl runs OpenSSL in the authority's directory, and returns its standard output.
func (a *Authority) openssl(input []byte, args ...string) ([]byte, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var stderr bytes.Buffer
	cmd := exec.Command("openssl", args...)
	cmd.Dir = a.dir
	cmd.Stdin = bytes.NewReader(input)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w\n%s", cmd, err, &stderr)
	}
	return out, nil
}

// Reply returns the response to a DER-encoded time-stamp query. The flags go to `openssl ts -reply`.
func (a *Authority) Reply(query []byte, flags ...string) ([]byte, error) {
	args := []string{"ts", "-reply", "-config", "tsa.cnf", "-queryfile", "/dev/stdin"}
	return a.openssl(query, append(args, flags...)...)
}

// Stamp time-stamps a file with OpenSSL alone, and stores the response as path.tsr. Digest names a hash, such as
// "sha256", and the flags go to Reply.
func (a *Authority) Stamp(t testing.TB, path, digest string, flags ...string) {
	t.Helper()
	query, err := a.openssl(nil, "ts", "-query", "-cert", "-"+digest, "-data", path)
	Must(t, err)
	reply, err := a.Reply(query, flags...)
	Must(t, errors.Join(err, os.WriteFile(path+".tsr", reply, 0o600)))
}

// ServeHTTP answers a time-stamp query, unless an Outage is in force or the content type is wrong.
func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	query, _ := io.ReadAll(r.Body) // OpenSSL refuses a truncated query
	if a.Outage.Add(-1) >= 0 || r.Header.Get("Content-Type") != "application/timestamp-query" {
		http.Error(w, "not now", http.StatusServiceUnavailable)
	} else if reply, err := a.Reply(query); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	} else {
		_, _ = w.Write(reply) // the client may have gone
	}
}
