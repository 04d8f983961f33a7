package cms

// Package x509 accepts RSA-PSS only with a salt as long as the hash, and OpenSSL 3.0
// issues certificates with a longer salt. So that x509 still judges everything else about
// such a path, it is given proxies: copies of the certificates, each with a throwaway
// key, and with a signature by its issuer's proxy if, and only if, the real signature is good.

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

// maxProxies is the most intermediate certificates for which proxies are tried. The work
// grows with the square of their number.
const maxProxies = 16

// findPaths is cert.Verify, with anchors and intermediates put into the options. If that
// fails, and x509 does not know some certificate's signature algorithm, it tries proxies.
// The returned paths then consist of proxies.
func findPaths(
	cert *x509.Certificate, anchors, intermediates []*x509.Certificate, options x509.VerifyOptions,
) ([][]*x509.Certificate, error) {
	all := slices.Concat([]*x509.Certificate{cert}, intermediates, anchors)
	options.Roots = newPool(anchors)
	options.Intermediates = newPool(intermediates)
	paths, err := cert.Verify(options)
	isUnknown := func(c *x509.Certificate) bool { return c.SignatureAlgorithm == x509.UnknownSignatureAlgorithm }
	if err == nil || len(intermediates) > maxProxies || !slices.ContainsFunc(all, isUnknown) {
		return paths, err
	}
	proxies := proxiesOf(all)
	firstAnchor := 1 + len(intermediates)
	options.Roots = newPool(proxies[firstAnchor:])
	options.Intermediates = newPool(proxies[1:firstAnchor])
	return proxies[0].Verify(options)
}

// proxiesOf returns a proxy for each certificate, in the same order. A proxy whose issuer
// is not among certs has no signature.
func proxiesOf(certs []*x509.Certificate) (proxies []*x509.Certificate) {
	keys := map[string]ed25519.PrivateKey{} // by the real key
	for _, c := range certs {
		_, key, _ := ed25519.GenerateKey(nil) // it never fails
		keys[KeyOf(c)] = key
	}
	for _, c := range certs {
		proxy := *c
		proxy.PublicKeyAlgorithm, proxy.PublicKey = x509.Ed25519, keys[KeyOf(c)].Public()
		proxy.SignatureAlgorithm, proxy.Signature = x509.PureEd25519, nil
		if i := slices.IndexFunc(certs, func(issuer *x509.Certificate) bool { return isIssuedBy(c, issuer) }); i >= 0 {
			proxy.Signature = ed25519.Sign(keys[KeyOf(certs[i])], c.RawTBSCertificate)
		}
		proxies = append(proxies, &proxy)
	}
	return proxies
}

// isIssuedBy reports whether cert names issuer and has its good signature. For RSA-PSS,
// the salt may have any length.
func isIssuedBy(cert, issuer *x509.Certificate) bool {
	if !bytes.Equal(cert.RawIssuer, issuer.RawSubject) {
		return false
	}
	var fields, parameters cryptobyte.String
	var method oid
	in := cryptobyte.String(cert.Raw)
	key, isRSA := issuer.PublicKey.(*rsa.PublicKey)
	isPSS := isRSA && in.ReadASN1(&fields, tags.SEQUENCE) &&
		fields.SkipASN1(tags.SEQUENCE) && // tbsCertificate
		readAlgorithm(&fields, &method, &parameters) && method.Equal(oidRSAPSS)
	if !isPSS {
		return cert.CheckSignatureFrom(issuer) == nil
	}
	hash := pssHash(parameters)
	return hash != 0 && rsa.VerifyPSS(key, hash, digestOf(hash, cert.RawTBSCertificate), cert.Signature, nil) == nil
}

// pssHash returns the hash that RSA-PSS parameters name for both the message and the mask
// (RFC 4055, 3.1). It returns 0 if they name two different hashes, or one that is not accepted.
func pssHash(parameters cryptobyte.String) crypto.Hash {
	var fields, forMessage, generator, forMask cryptobyte.String
	var id oid
	if !parameters.ReadASN1(&fields, tags.SEQUENCE) || !fields.ReadASN1(&forMessage, tagContext0) ||
		!fields.ReadASN1(&generator, tagContext1) || !readAlgorithm(&generator, &id, &forMask) {
		return 0
	}
	hash, _ := ReadHash(&forMessage)
	if mask, _ := ReadHash(&forMask); mask != hash {
		return 0
	}
	return hash
}
