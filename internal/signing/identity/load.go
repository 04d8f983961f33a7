// Package identity makes and loads the key and certificate that a probe signs
// its files with, and loads the certificates and keys for TLS.
package identity

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"flowprobe/internal/cli/textfile"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/signing/cms"
)

const maxFileSize = 4 << 20 // of a key, or of a bundle of certificates

// Load reads a key and its certificate, each in PEM or DER, and checks that signatures made
// with them now will verify. The certificate file may hold intermediates too, in any order.
func Load(keyPath, certPath string, now time.Time) (*cms.Identity, error) {
	key, err := loadKey(keyPath)
	if err != nil {
		return nil, fmt.Errorf("read key %s: %w", keyPath, err)
	}
	chain, err := LoadCertificates(certPath)
	if err != nil {
		return nil, err
	}
	i, err := findCertificate(key, chain, keyPath, certPath)
	if err != nil {
		return nil, err
	}
	chain[0], chain[i] = chain[i], chain[0]
	if err := checkCanSign(chain[0], now); err != nil {
		return nil, fmt.Errorf("use certificate %s: %w", certPath, err)
	}
	return cms.NewIdentity(key, chain)
}

// findCertificate returns the index of the first certificate that has the public half of key, which loadKey has
// returned. The paths are for the error.
func findCertificate(key crypto.Signer, certs []*x509.Certificate, keyPath, certPath string) (int, error) {
	public := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	for i, cert := range certs {
		if public.Equal(cert.PublicKey) {
			return i, nil
		}
	}
	return 0, fmt.Errorf("key %s does not match certificate %s", keyPath, certPath)
}

// checkCanSign returns why a signature that is made under cert now would not verify, or nil.
func checkCanSign(cert *x509.Certificate, now time.Time) error {
	switch {
	case len(cert.SubjectKeyId) == 0:
		return errors.New("it has no subject key identifier, which RFC 5655 demands " +
			"(issue it with subjectKeyIdentifier=hash)")
	case now.After(cert.NotAfter):
		date := cert.NotAfter.Format(time.DateOnly)
		return fmt.Errorf("it expired on %s (renew it, as with `probe keygen --renew`)", date)
	case now.Before(cert.NotBefore):
		return fmt.Errorf("it is not valid before %s (is the clock right?)", cert.NotBefore.Format(time.RFC3339))
	}
	return cms.CheckUsage(cert)
}

// readBlocks returns those PEM blocks of a file whose type ends in kind; there is at least
// one. A file without any PEM block is taken for DER, and returned as one block. Damaged
// blocks are skipped with a warning.
func readBlocks(path, kind string) (blocks []*pem.Block, err error) {
	data, err := osfile.ReadSmall(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	text := textfile.PEM(data)
	block, rest := pem.Decode(text)
	if block == nil {
		return []*pem.Block{{Bytes: data}}, nil
	}
	undecoded := bytes.Count(text, []byte("-----BEGIN "))
	for ; block != nil; block, rest = pem.Decode(rest) {
		undecoded--
		if strings.HasSuffix(block.Type, kind) {
			blocks = append(blocks, block)
		}
	}
	if undecoded > 0 {
		slog.Warn("damaged PEM blocks are skipped", "file", path, "count", undecoded)
	}
	if len(blocks) == 0 {
		return nil, fmt.Errorf("it holds no %s", strings.ToLower(kind))
	}
	return blocks, nil
}

// LoadCertificates reads the certificates of a PEM or DER file.
func LoadCertificates(path string) (certs []*x509.Certificate, err error) {
	blocks, err := readBlocks(path, "CERTIFICATE")
	if err != nil {
		return nil, fmt.Errorf("read certificate %s: %w", path, err)
	}
	for _, block := range blocks {
		cert, err := cms.ParseCertificate(block.Bytes)
		if errors.Is(err, cms.ErrUnsupported) {
			return nil, fmt.Errorf("read certificate %s: %w", path, err)
		} else if err != nil {
			return nil, fmt.Errorf("read certificate %s: not a certificate in PEM or DER form: %w", path, err)
		}
		certs = append(certs, cert)
	}
	return certs, nil
}

// LoadAnchors returns the certificates of all the files, in order, or nil for no paths.
func LoadAnchors(paths []string) (anchors []*x509.Certificate, err error) {
	for _, path := range paths {
		certs, err := LoadCertificates(path)
		if err != nil {
			return nil, err
		}
		anchors = append(anchors, certs...)
	}
	return anchors, nil
}

// loadKey reads the first private key of a file, in SEC 1, PKCS #1 or PKCS #8 form.
func loadKey(path string) (crypto.Signer, error) {
	blocks, err := readBlocks(path, "PRIVATE KEY")
	if err != nil {
		return nil, err
	}
	block := blocks[0]
	if strings.HasPrefix(block.Type, "ENCRYPTED") || block.Headers["DEK-Info"] != "" {
		return nil, errors.New("it is encrypted (`openssl pkey` writes it without the passphrase)")
	}
	if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
		return checkRSA(key)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return nil, errors.New("not a private key in PEM or DER form")
	}
	switch key := parsed.(type) {
	case *ecdsa.PrivateKey:
		return key, nil
	case *rsa.PrivateKey:
		return checkRSA(key)
	}
	return nil, errors.New("only ECDSA and RSA keys can sign files")
}

func checkRSA(key *rsa.PrivateKey) (crypto.Signer, error) {
	if bits := key.N.BitLen(); bits < cms.MinRSABits {
		return nil, fmt.Errorf("an RSA key needs %d bits, and this one has %d", cms.MinRSABits, bits)
	}
	return key, nil
}
