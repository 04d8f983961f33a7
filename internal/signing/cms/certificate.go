package cms

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// ParseCertificate is x509.ParseCertificate, but also reads a key that is marked for
// RSA-PSS alone (RFC 4055, 1.2), which package x509 leaves unread, and the names that parseLeniently
// takes. The error for a key on another curve than NIST's wraps ErrUnsupported.
func ParseCertificate(der []byte) (*x509.Certificate, error) {
	cert, err := parseLeniently(der)
	if err != nil || cert.PublicKey != nil {
		return cert, err
	}
	var info cryptobyte.String
	var algorithm oid
	var bits []byte
	in := cryptobyte.String(cert.RawSubjectPublicKeyInfo)
	isPSS := in.ReadASN1(&info, tags.SEQUENCE) && readAlgorithm(&info, &algorithm, nil) && algorithm.Equal(oidRSAPSS)
	if isPSS && info.ReadASN1BitStringAsBytes(&bits) {
		cert.PublicKeyAlgorithm = x509.RSA
		cert.PublicKey, err = x509.ParsePKCS1PublicKey(bits)
	}
	return cert, err
}

// parseLeniently is x509.ParseCertificate, but like OpenSSL it takes any ASCII in a name's PrintableString. Real
// authorities have an underscore there.
func parseLeniently(der []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(der)
	if err == nil {
		return cert, nil
	}
	relabelled := slices.Clone(der)
	relabelNames(relabelled)
	cert, err = x509.ParseCertificate(relabelled)
	copy(relabelled, der) // the certificate's raw fields lie in relabelled, and must be as they were signed
	// Package x509 has no type for this error.
	if err != nil && strings.Contains(err.Error(), "unsupported elliptic curve") {
		err = fmt.Errorf("%w: the key of a certificate is on a curve other than NIST's", ErrUnsupported)
	}
	return cert, err
}

// relabelNames turns each PrintableString in a certificate's issuer and subject into a UTF8String, in place.
func relabelNames(der []byte) {
	var certificate, fields, issuer, subject cryptobyte.String
	in := cryptobyte.String(der)
	_ = in.ReadASN1(&certificate, tags.SEQUENCE) && // the names of a malformed certificate stay empty
		certificate.ReadASN1(&fields, tags.SEQUENCE) &&
		fields.SkipOptionalASN1(tags.Tag(0).Constructed().ContextSpecific()) && // version
		fields.SkipASN1(tags.INTEGER) && // serialNumber
		fields.SkipASN1(tags.SEQUENCE) && // signature
		fields.ReadASN1(&issuer, tags.SEQUENCE) &&
		fields.SkipASN1(tags.SEQUENCE) && // validity
		fields.ReadASN1(&subject, tags.SEQUENCE)
	for _, name := range []cryptobyte.String{issuer, subject} {
		var attributes, attribute cryptobyte.String
		for name.ReadASN1(&attributes, tags.SET) {
			for attributes.ReadASN1(&attribute, tags.SEQUENCE) && attribute.SkipASN1(tags.OBJECT_IDENTIFIER) {
				if attribute.PeekASN1Tag(tags.PrintableString) {
					attribute[0] = byte(tags.UTF8String)
				}
			}
		}
	}
}

// CheckAuthority returns why a certificate could not sign time-stamp tokens at a time, or nil.
func CheckAuthority(cert *x509.Certificate, at time.Time) error {
	if at.Before(cert.NotBefore) || at.After(cert.NotAfter) {
		return fmt.Errorf("the certificate of %q is not valid at %s", cert.Subject, at.Format(time.RFC3339))
	}
	return checkUsage(cert, x509.ExtKeyUsageTimeStamping)
}

// KeyOf returns a name for a certificate's key that nobody can choose: the
// SHA-256 of its SubjectPublicKeyInfo, in hex.
func KeyOf(cert *x509.Certificate) string {
	digest := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return hex.EncodeToString(digest[:])
}

// CheckUsage returns why a certificate may not sign files, or nil. The rules are those
// of `openssl cms -verify`.
func CheckUsage(cert *x509.Certificate) error {
	return checkUsage(cert, x509.ExtKeyUsageEmailProtection)
}

// checkUsage returns why cert may not sign for usage, which is emailProtection or timeStamping, or nil.
func checkUsage(cert *x509.Certificate, usage x509.ExtKeyUsage) error {
	switch usages := len(cert.ExtKeyUsage) + len(cert.UnknownExtKeyUsage); {
	case cert.KeyUsage != 0 && cert.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0:
		return errors.New("the certificate's key usage lacks digitalSignature")
	case usage == x509.ExtKeyUsageTimeStamping && (usages != 1 || !slices.Contains(cert.ExtKeyUsage, usage)):
		return errors.New("the certificate's extended key usage is not timeStamping alone") // RFC 3161, 2.3
	case usages > 0 && !slices.Contains(cert.ExtKeyUsage, usage):
		return errors.New("the certificate has an extended key usage, and it lacks emailProtection")
	}
	return nil
}

// newPool returns a pool of the certificates. It is never nil, which would stand for the system's roots.
func newPool(certificates []*x509.Certificate) *x509.CertPool {
	p := x509.NewCertPool()
	for _, c := range certificates {
		p.AddCert(c)
	}
	return p
}
