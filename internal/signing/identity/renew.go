package identity

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"time"

	"flowprobe/internal/host/osfile"
)

// Renew certifies the key at spec.KeyPath anew, and ignores spec.RSA. With a RequestPath it writes a request there,
// and only reads the certificate. Otherwise it replaces the certificate, which must be self-signed.
//
// It keeps the name, the key identifier and the start of validity of the certificate at spec.CertPath, so the new
// certificate alone verifies all that was signed under the old one. Without an old one, spec.Name is the name.
func Renew(spec Spec, now time.Time) error {
	key, err := loadKey(spec.KeyPath)
	if err != nil {
		return fmt.Errorf("read key %s: %w", spec.KeyPath, err)
	}
	holder, err := newSubject(key, spec.Name, now)
	if err != nil {
		return err
	}
	if osfile.Exists(spec.CertPath) {
		if err := holder.continueCertificate(spec); err != nil {
			return err
		}
	}
	if spec.RequestPath != "" {
		request, err := holder.request()
		if err != nil {
			return err
		}
		return writeAll([]pemFile{{spec.RequestPath, "CERTIFICATE REQUEST", request, 0o644}})
	}
	cert, err := holder.selfSign(now.Add(spec.Lifetime))
	if err != nil {
		return err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	return osfile.Write(osfile.System{}, spec.CertPath, text, 0o644, true)
}

// continueCertificate takes over what the certificate at spec.CertPath says about the key. It fails if the renewal
// would replace anything but a self-signed certificate of that key.
func (s *subject) continueCertificate(spec Spec) error {
	certs, err := LoadCertificates(spec.CertPath)
	if err != nil {
		return err
	}
	i, err := findCertificate(s.key, certs, spec.KeyPath, spec.CertPath)
	if err != nil {
		return err
	}
	old := certs[i]
	isSelfSigned := len(certs) == 1 && bytes.Equal(old.RawIssuer, old.RawSubject)
	switch {
	case spec.Name != "" && spec.Name != old.Subject.CommonName:
		return fmt.Errorf("renew %s: it keeps its name, %q (leave out --name)", spec.CertPath, old.Subject.CommonName)
	case spec.RequestPath == "" && !isSelfSigned:
		return fmt.Errorf("renew %s: it is not one self-signed certificate (give --request FILE, for your CA to sign)",
			spec.CertPath)
	}
	s.name = old.RawSubject
	if len(old.SubjectKeyId) > 0 {
		s.keyID = old.SubjectKeyId
	}
	if old.NotBefore.Before(s.validFrom) {
		s.validFrom = old.NotBefore
	}
	return nil
}
