package cms

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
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
	ErrUnsupported  = errors.New("the signature cannot be checked")
)

// Trust says whose signatures count.
type Trust struct {
	// Anchors are the certificates that a signer's path must end in. The system's roots are never used.
	Anchors []*x509.Certificate
	// Own, if it is set, has a key that counts whatever certificate came with it.
	Own *x509.Certificate
	// Anyone makes every signer count whose certificate is at hand.
	Anyone bool
	// Stamped, if it is set, demands the certificate of a time-stamping authority, valid at that time.
	Stamped time.Time
	// Now decides Verified.Expired, and stands in for the time of a signer who gives none.
	Now time.Time
}

// Verified describes a good signer.
type Verified struct {
	*Signer
	Certificate *x509.Certificate
	// ValidUntil is when the first certificate on the path expires. It is zero if the signer counts without a path.
	ValidUntil time.Time
	// Expired says that ValidUntil has passed.
	Expired bool
}

// Verify returns the signers who signed the content and are trusted, the
// earliest first. It fails if there is none. Certificates inside the signature
// only help to build a path to an anchor. The sums must cover every signer's Hash.
//
// The path is checked as of the signing time, so that an archive outlives its
// certificate.
func (s *Signature) Verify(content Sums, trust Trust) (good []Verified, failure error) {
	certificates := slices.Concat(s.certificates, trust.Anchors)
	if trust.Own != nil {
		certificates = append(certificates, trust.Own)
	}
	for _, signer := range s.Signers {
		v, err := s.verifySigner(signer, certificates, content[signer.Hash], &trust)
		if err == nil {
			good = append(good, v)
		}
		failure = moreSpecific(failure, err)
	}
	if good != nil {
		return good, nil
	}
	return nil, failure
}

// moreSpecific picks which of two failures to report: the earlier, unless that is only
// ErrUntrusted. Either may be nil.
func moreSpecific(known, next error) error {
	if known == nil || next != nil && errors.Is(known, ErrUntrusted) {
		return next
	}
	return known
}

// verifySigner checks one signer against the content's digest, with each of certificates
// that the signer identifies. Of those that are good and trusted, it takes the first that
// has not expired, or else the one that lasted longest.
func (s *Signature) verifySigner(
	signer *Signer, certificates []*x509.Certificate, digest []byte, trust *Trust,
) (v Verified, failure error) {
	if signer.Hash == 0 {
		return v, fmt.Errorf("%w: it uses the digest %v, and only SHA-256, SHA-384 and SHA-512 are accepted",
			ErrUnsupported, signer.hashID)
	}
	if signer.attributes != nil && !bytes.Equal(signer.digest, digest) {
		return v, ErrAltered
	}
	for _, cert := range certificates { // a renewed certificate has the same key, so several may fit
		if !signer.identifies(cert) {
			continue
		}
		candidate := Verified{Signer: signer, Certificate: cert}
		err := cmp.Or(s.checkKeySize(cert), signer.checkSignature(cert, digest))
		if err == nil && !trust.Anyone && (trust.Own == nil || KeyOf(cert) != KeyOf(trust.Own)) {
			candidate.ValidUntil, err = s.checkPath(cert, cmp.Or(trust.Stamped, signer.Time, trust.Now), trust)
			candidate.Expired = trust.Now.After(candidate.ValidUntil)
		}
		switch {
		case err != nil:
			failure = moreSpecific(failure, err)
		case !candidate.Expired:
			return candidate, nil
		case candidate.ValidUntil.After(v.ValidUntil):
			v = candidate
		}
	}
	if v.Signer != nil {
		return v, nil
	}
	if failure != nil {
		return v, failure
	}
	return v, fmt.Errorf("%w: its certificate is neither in the signature nor among the trusted ones", ErrUntrusted)
}

// checkKeySize refuses a short RSA key for the signature of a file. The keys of time-stamping authorities and of
// CAs are not the probe's choice, and stored tokens and certificates must go on verifying.
func (s *Signature) checkKeySize(cert *x509.Certificate) error {
	key, isRSA := cert.PublicKey.(*rsa.PublicKey)
	if isRSA && s.contentType.Equal(oidData) && key.N.BitLen() < MinRSABits {
		return fmt.Errorf("%w: an RSA key needs %d bits, and that of %q has %d",
			ErrUnsupported, MinRSABits, cert.Subject, key.N.BitLen())
	}
	return nil
}

// DigestSignedBy returns the SHA-256 digest that the key of cert has signed, or nil. It
// needs no content, and so does not show that a file still has this digest.
func (s *Signature) DigestSignedBy(cert *x509.Certificate) []byte {
	for _, signer := range s.Signers {
		if signer.Hash == crypto.SHA256 && signer.attributes != nil && signer.checkSignature(cert, nil) == nil {
			return signer.digest
		}
	}
	return nil
}

// identifies reports whether the signer's identifier fits cert. That proves nothing about the key.
func (s *Signer) identifies(cert *x509.Certificate) bool {
	if s.keyID != nil {
		return bytes.Equal(s.keyID, cert.SubjectKeyId)
	}
	return bytes.Equal(s.issuer, cert.RawIssuer) && s.serial.Cmp(cert.SerialNumber) == 0
}

// checkPath checks that cert may sign, and led to an anchor at the given time. It
// returns when the longest-lived of its paths expires.
func (s *Signature) checkPath(cert *x509.Certificate, at time.Time, trust *Trust) (until time.Time, err error) {
	usage := x509.ExtKeyUsageEmailProtection
	if !trust.Stamped.IsZero() {
		usage = x509.ExtKeyUsageTimeStamping
	}
	if err := checkUsage(cert, usage); err != nil {
		return until, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	options := x509.VerifyOptions{CurrentTime: at, KeyUsages: []x509.ExtKeyUsage{usage}}
	paths, err := findPaths(cert, trust.Anchors, s.certificates, options)
	if errors.As(err, new(x509.UnknownAuthorityError)) {
		return until, fmt.Errorf("%w: the certificate of %q does not lead to a trusted one", ErrUntrusted, cert.Subject)
	} else if err != nil {
		return until, fmt.Errorf("%w: %q: %w", ErrUntrusted, cert.Subject, err)
	}
	for _, path := range paths {
		if expiry := firstExpiry(path); expiry.After(until) {
			until = expiry
		}
	}
	return until, nil
}

// checkSignature verifies the signature value with the key of cert. digest is the
// content's, and is used only if the signer has no attributes.
func (s *Signer) checkSignature(cert *x509.Certificate, digest []byte) error {
	mismatch := ErrAltered // without attributes, altered content and a bad signature look the same
	if s.attributes != nil {
		digest = digestOf(s.Hash, s.attributes)
		mismatch = ErrBadSignature
	}
	rsaKey, _ := cert.PublicKey.(*rsa.PublicKey)
	ecKey, _ := cert.PublicKey.(*ecdsa.PublicKey)
	edKey, _ := cert.PublicKey.(ed25519.PublicKey)
	var good bool
	usableRSA := rsaKey != nil && rsaKey.N.BitLen() >= 1024 // package rsa refuses shorter keys
	switch {
	case ecKey != nil && (s.method.Equal(digestAlgorithms[s.Hash].withECDSA) || s.method.Equal(oidEC)):
		good = ecdsa.VerifyASN1(ecKey, digest, s.signature)
	case usableRSA && (s.method.Equal(digestAlgorithms[s.Hash].withRSA) || s.method.Equal(oidRSA)):
		good = rsa.VerifyPKCS1v15(rsaKey, s.Hash, digest, s.signature) == nil
	case usableRSA && s.method.Equal(oidRSAPSS) && pssHash(s.parameters) == s.Hash:
		good = rsa.VerifyPSS(rsaKey, s.Hash, digest, s.signature, nil) == nil
	case edKey != nil && s.method.Equal(oidEd25519) && s.attributes != nil: // RFC 8419
		good = ed25519.Verify(edKey, s.attributes, s.signature)
	default:
		return fmt.Errorf("%w: the algorithm %v is not supported with this key and these parameters",
			ErrUnsupported, s.method)
	}
	if !good {
		return mismatch
	}
	return nil
}
