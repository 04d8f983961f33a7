package cms

// Package x509 takes RSA-PSS only with a salt as long as the hash, and OpenSSL
// 3.0 issues certificates with a longer one. So that x509 still judges all else
// about such a path, it gets stand-ins: each has a throwaway key, and a signature
// by its issuer's stand-in if, and only if, the real one is good.

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// maxStandIns bounds the work, which grows with the square.
const maxStandIns = 16

// findPaths is Certificate.Verify, with these certificates in the options.
func findPaths(cert *x509.Certificate, anchors, others []*x509.Certificate, o x509.VerifyOptions) ([][]*x509.Certificate, error) {
	all := slices.Concat([]*x509.Certificate{cert}, others, anchors)
	o.Roots, o.Intermediates = pool(anchors), pool(others)
	paths, err := cert.Verify(o)
	if err == nil || len(others) > maxStandIns || !slices.ContainsFunc(all, func(c *x509.Certificate) bool { return c.SignatureAlgorithm == x509.UnknownSignatureAlgorithm }) {
		return paths, err
	}
	stand := standIns(all)
	o.Roots, o.Intermediates = pool(stand[1+len(others):]), pool(stand[1:1+len(others)])
	return stand[0].Verify(o)
}

func standIns(certs []*x509.Certificate) (stand []*x509.Certificate) {
	keys := map[string]ed25519.PrivateKey{}
	for _, c := range certs {
		_, keys[KeyOf(c)], _ = ed25519.GenerateKey(nil) // it never fails
	}
	for _, c := range certs {
		s := *c
		s.PublicKeyAlgorithm, s.PublicKey = x509.Ed25519, keys[KeyOf(c)].Public()
		s.SignatureAlgorithm, s.Signature = x509.PureEd25519, nil
		if i := slices.IndexFunc(certs, func(issuer *x509.Certificate) bool { return isIssuedBy(c, issuer) }); i >= 0 {
			s.Signature = ed25519.Sign(keys[KeyOf(certs[i])], c.RawTBSCertificate)
		}
		stand = append(stand, &s)
	}
	return stand
}

func isIssuedBy(cert, issuer *x509.Certificate) bool {
	if !bytes.Equal(cert.RawIssuer, issuer.RawSubject) {
		return false
	}
	var fields, parameters cryptobyte.String
	var method oid
	in := cryptobyte.String(cert.Raw)
	key, isRSA := issuer.PublicKey.(*rsa.PublicKey)
	if !isRSA || !in.ReadASN1(&fields, tags.SEQUENCE) || !fields.SkipASN1(tags.SEQUENCE) || !readAlgorithm(&fields, &method, &parameters) || !method.Equal(oidRSAPSS) {
		return cert.CheckSignatureFrom(issuer) == nil
	}
	hash := pssHash(parameters)
	return hash != 0 && rsa.VerifyPSS(key, hash, sum(hash, cert.RawTBSCertificate), cert.Signature, nil) == nil
}

// pssHash returns the hash that RSA-PSS uses throughout, or else 0 (RFC 4055, 3.1).
func pssHash(parameters cryptobyte.String) crypto.Hash {
	var fields, forMessage, generator, forMask cryptobyte.String
	var id oid
	if !parameters.ReadASN1(&fields, tags.SEQUENCE) || !fields.ReadASN1(&forMessage, tagFirst) ||
		!fields.ReadASN1(&generator, tagSecond) || !readAlgorithm(&generator, &id, &forMask) {
		return 0
	}
	hash, _ := ReadHash(&forMessage)
	if mask, _ := ReadHash(&forMask); mask != hash {
		return 0
	}
	return hash
}
