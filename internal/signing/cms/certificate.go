package cms

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// ParseCertificate is x509.ParseCertificate, but also reads a key that is marked for
// RSA-PSS alone (RFC 4055, 1.2), which package x509 leaves unread.
func ParseCertificate(der []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(der)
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
