package cms

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// The reasons for which verification fails.
var (
	ErrAltered      = errors.New("the file was altered: its digest is not the signed one")
	ErrBadSignature = errors.New("the signature does not match the signer's key")
	ErrUntrusted    = errors.New("the signer is not trusted")
)

// Verified describes a good signer.
type Verified struct {
	Certificate *x509.Certificate
	Time        time.Time // when the signer says it signed; zero if it doesn't
	// Expired says that a certificate on the path has run out since then.
	Expired bool
}

// Verify looks for a signer who signed the content and whose certificate leads
// to one of the anchors. Certificates inside the signature only help to build
// that path. The content's digests must cover every signer's Hash.
//
// The path is checked as of the signing time, so that an archive outlives its
// certificate.
func (s *Signature) Verify(content map[crypto.Hash][]byte, anchors []*x509.Certificate, now time.Time) (*Verified, error) {
	var failure error
	note := func(err error) {
		if failure == nil || errors.Is(failure, ErrUntrusted) { // the least telling cause
			failure = err
		}
	}
	for _, signer := range s.Signers {
		if !signer.covers(content[signer.Hash]) {
			note(ErrAltered)
			continue
		}
		// A renewed certificate has the same key, so several may fit.
		for _, cert := range slices.Concat(s.certificates, anchors) {
			if !signer.Names(cert) {
				continue
			}
			v, err := s.verifySigner(signer, cert, content[signer.Hash], anchors, now)
			if err == nil {
				return v, nil
			}
			note(err)
		}
	}
	if failure == nil {
		failure = fmt.Errorf("%w: its certificate is neither in the signature nor among the trusted ones", ErrUntrusted)
	}
	return nil, failure
}

// Intact reports whether every signer has signed this content, as far as the
// certificates in the signature show. It says nothing about trust.
func (s *Signature) Intact(content map[crypto.Hash][]byte) bool {
	for _, signer := range s.Signers {
		at := slices.IndexFunc(s.certificates, signer.Names)
		if !signer.covers(content[signer.Hash]) || at >= 0 && !signer.signedBy(s.certificates[at], content[signer.Hash]) {
			return false
		}
	}
	return true
}

func (s *Signer) covers(digest []byte) bool {
	return s.attributes == nil || bytes.Equal(s.digest, digest)
}

// Names reports whether cert has the key that the signer names.
func (s *Signer) Names(cert *x509.Certificate) bool {
	if s.keyID != nil {
		return bytes.Equal(s.keyID, cert.SubjectKeyId)
	}
	return bytes.Equal(s.issuer, cert.RawIssuer) && s.serial.Cmp(cert.SerialNumber) == 0
}

func (s *Signature) verifySigner(signer *Signer, cert *x509.Certificate, digest []byte, anchors []*x509.Certificate, now time.Time) (*Verified, error) {
	if !signer.signedBy(cert, digest) {
		if signer.attributes == nil { // then the two causes look the same
			return nil, ErrAltered
		}
		return nil, ErrBadSignature
	}
	if err := CheckUsage(cert); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	options := x509.VerifyOptions{
		Roots: pool(anchors), Intermediates: pool(s.certificates), CurrentTime: now,
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageEmailProtection},
	}
	if !signer.Time.IsZero() {
		options.CurrentTime = signer.Time
	}
	paths, err := cert.Verify(options)
	if errors.As(err, new(x509.UnknownAuthorityError)) {
		return nil, fmt.Errorf("%w: the certificate of %q does not lead to a trusted one", ErrUntrusted, cert.Subject)
	} else if err != nil {
		return nil, fmt.Errorf("%w: %q: %w", ErrUntrusted, cert.Subject, err)
	}
	expired := slices.ContainsFunc(paths[0], func(c *x509.Certificate) bool { return now.After(c.NotAfter) })
	return &Verified{Certificate: cert, Time: signer.Time, Expired: expired}, nil
}

func (s *Signer) signedBy(cert *x509.Certificate, digest []byte) bool {
	if s.attributes != nil {
		digest = sum(s.Hash, s.attributes)
	}
	switch key := cert.PublicKey.(type) {
	case *ecdsa.PublicKey:
		return s.method.Equal(digests[s.Hash].withECDSA) && ecdsa.VerifyASN1(key, digest, s.signature)
	case *rsa.PublicKey:
		if s.method.Equal(oidRSAPSS) {
			return rsa.VerifyPSS(key, s.Hash, digest, s.signature, nil) == nil
		}
		return (s.method.Equal(oidRSA) || s.method.Equal(digests[s.Hash].withRSA)) &&
			rsa.VerifyPKCS1v15(key, s.Hash, digest, s.signature) == nil
	}
	return false
}

// CheckUsage reports why a certificate may not sign files. The rules are those
// of `openssl cms -verify`.
func CheckUsage(cert *x509.Certificate) error {
	if cert.KeyUsage != 0 && cert.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0 {
		return errors.New("the certificate's key usage lacks digitalSignature")
	}
	if len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0 && !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageEmailProtection) {
		return errors.New("the certificate has an extended key usage, and it lacks emailProtection")
	}
	return nil
}

// pool is never nil, which would stand for the system's certificates.
func pool(certificates []*x509.Certificate) *x509.CertPool {
	p := x509.NewCertPool()
	for _, c := range certificates {
		p.AddCert(c)
	}
	return p
}
