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

// TLS names the files that either end of a TLS connection needs, and holds what was loaded
// from them. Any goroutine may call its methods. A nil *TLS stands for no TLS.
type TLS struct {
	// CA has the anchors for the peer's certificate. Without it, a server is verified against the system's roots.
	CA string
	// Cert and Key are this end's own pair. Without Cert, no certificate is shown.
	Cert, Key string
	// ServerName, if it is set, is the name that the server's certificate must have.
	ServerName string

	loaded atomic.Pointer[tls.Config]
}

// Config returns a copy of the configuration that was loaded last, which the caller may
// change. It is nil for a nil TLS, and before Load has succeeded.
func (t *TLS) Config() *tls.Config {
	if t == nil {
		return nil
	}
	return t.loaded.Load().Clone()
}

// Load reads the files, at the start or again. After an error, what was loaded before stays.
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
	cert, certErr := osfile.ReadSmall(t.Cert, maxFileSize)
	key, keyErr := osfile.ReadSmall(t.Key, maxFileSize)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(textfile.PEM(cert), textfile.PEM(key))
}
