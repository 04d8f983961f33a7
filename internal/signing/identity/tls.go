package identity

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync/atomic"

	"flowprobe/internal/cli/textfile"
	"flowprobe/internal/host/osfile"
)

// TLS is the files that either end of a TLS connection needs. Without CA the
// system's roots vouch for a server, and without Cert no certificate is shown.
// Any goroutine may use it, and nil stands for no TLS.
type TLS struct {
	CA, Cert, Key string
	ServerName    string

	loaded atomic.Pointer[tls.Config]
}

// Config returns a copy of what was loaded last.
func (t *TLS) Config() *tls.Config {
	if t == nil {
		return nil
	}
	return t.loaded.Load().Clone()
}

// Load reads the files. After an error, what was loaded before stays.
func (t *TLS) Load() error {
	if t == nil {
		return nil
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: t.ServerName}
	if t.CA != "" {
		anchors, err := LoadCertificates(t.CA)
		if err != nil {
			return err
		}
		cfg.RootCAs = x509.NewCertPool()
		for _, anchor := range anchors {
			cfg.RootCAs.AddCert(anchor)
		}
		cfg.ClientCAs = cfg.RootCAs
	}
	if t.Cert != "" {
		pair, err := t.loadPair()
		if err != nil {
			return fmt.Errorf("read certificate %s and key %s: %w", t.Cert, t.Key, err)
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	t.loaded.Store(cfg)
	return nil
}

func (t *TLS) loadPair() (tls.Certificate, error) {
	cert, certErr := osfile.ReadSmall(t.Cert, maxFile)
	key, keyErr := osfile.ReadSmall(t.Key, maxFile)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(textfile.PEM(cert), textfile.PEM(key))
}
