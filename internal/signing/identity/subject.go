package identity

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"os"
	"time"
)

// subject is what a certificate or a request says about a key.
type subject struct {
	key       crypto.Signer
	keyID     []byte // the subject key identifier, by which a signature names its certificate
	name      []byte // the distinguished name, in DER
	validFrom time.Time
}

// newSubject returns the subject for a key's first certificate. An empty name stands for "probe" and the host's name.
func newSubject(key crypto.Signer, name string, now time.Time) (*subject, error) {
	if name == "" {
		host, _ := os.Hostname() // a nameless host still gets a certificate
		name = "probe " + host
	}
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(public)
	s := &subject{
		key:       key,
		keyID:     digest[:20],         // Go adds one by itself only for a CA
		validFrom: now.Add(-time.Hour), // for a verifier whose clock is behind
	}
	s.name, err = asn1.Marshal(pkix.Name{CommonName: name}.ToRDNSequence())
	return s, err
}

// selfSign returns a self-signed certificate in DER.
func (s *subject) selfSign(validUntil time.Time) ([]byte, error) {
	cert := &x509.Certificate{
		RawSubject:            s.name,
		NotBefore:             s.validFrom,
		NotAfter:              validUntil,
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
		SubjectKeyId:          s.keyID,
	}
	return x509.CreateCertificate(rand.Reader, cert, cert, s.key.Public(), s.key)
}

// request returns a certificate request in DER. It asks for the two extensions that a
// signer's certificate needs: the subject key identifier and the key usage.
func (s *subject) request() ([]byte, error) {
	const digitalSignature = "\x03\x02\x07\x80" // a BIT STRING with only the first bit set
	oidSubjectKeyID := asn1.ObjectIdentifier{2, 5, 29, 14}
	oidKeyUsage := asn1.ObjectIdentifier{2, 5, 29, 15}
	encodedKeyID, err := asn1.Marshal(s.keyID)
	if err != nil {
		return nil, err
	}
	return x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{
		RawSubject: s.name,
		ExtraExtensions: []pkix.Extension{
			{Id: oidSubjectKeyID, Value: encodedKeyID},
			{Id: oidKeyUsage, Critical: true, Value: []byte(digitalSignature)},
		},
	}, s.key)
}
