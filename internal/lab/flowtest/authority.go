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

// Authority is `openssl ts -reply` behind a loopback server.
type Authority struct {
	URL     *url.URL
	CA      string // the file of its root certificate
	Anchors []*x509.Certificate
	// Outage is how many more requests are refused.
	Outage atomic.Int64

	dir string
	mu  sync.Mutex // for its serial number
}

// NewAuthority takes further lines for OpenSSL's configuration.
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
		request + "-subj /CN=authority -CA root.crt -CAkey root.key -keyout tsa.key -out tsa.crt -addext extendedKeyUsage=critical,timeStamping",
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

func (a *Authority) openssl(input []byte, args ...string) ([]byte, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var complaints bytes.Buffer
	cmd := exec.Command("openssl", args...)
	cmd.Dir, cmd.Stdin, cmd.Stderr = a.dir, bytes.NewReader(input), &complaints
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w\n%s", cmd, err, &complaints)
	}
	return out, nil
}

// Reply answers a query.
func (a *Authority) Reply(query []byte, flags ...string) ([]byte, error) {
	return a.openssl(query, append([]string{"ts", "-reply", "-config", "tsa.cnf", "-queryfile", "/dev/stdin"}, flags...)...)
}

// Stamp stores a token beside a file, with OpenSSL alone.
func (a *Authority) Stamp(t testing.TB, path, digest string, flags ...string) {
	t.Helper()
	query, err := a.openssl(nil, "ts", "-query", "-cert", "-"+digest, "-data", path)
	Must(t, err)
	reply, err := a.Reply(query, flags...)
	Must(t, errors.Join(err, os.WriteFile(path+".tsr", reply, 0o600)))
}

func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	query, _ := io.ReadAll(r.Body) // OpenSSL refuses a part of one
	if a.Outage.Add(-1) >= 0 || r.Header.Get("Content-Type") != "application/timestamp-query" {
		http.Error(w, "not now", http.StatusServiceUnavailable)
	} else if reply, err := a.Reply(query); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	} else {
		_, _ = w.Write(reply) // the client may have gone
	}
}
