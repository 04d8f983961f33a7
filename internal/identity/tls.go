package identity

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// TLSConfig reads what either end of a TLS connection needs. Without caPath the
// system's roots vouch for a server, and without certPath no certificate is shown.
func TLSConfig(caPath, certPath, keyPath string) (*tls.Config, error) {
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if caPath != "" {
		anchors, err := LoadCertificates(caPath)
		if err != nil {
			return nil, err
		}
		cfg.RootCAs = x509.NewCertPool()
		for _, anchor := range anchors {
			cfg.RootCAs.AddCert(anchor)
		}
		cfg.ClientCAs = cfg.RootCAs
	}
	if certPath != "" {
		pair, err := tls.LoadX509KeyPair(certPath, keyPath)
		if err != nil {
			return nil, fmt.Errorf("read certificate %s and key %s: %w", certPath, keyPath, err)
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	return cfg, nil
}
