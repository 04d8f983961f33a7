// Package timestamp gets and checks the tokens of RFC 3161, by which an
// authority attests that a file existed at a time.
package timestamp

import (
	"bytes"
	"crypto"
	"crypto/sha1"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"

	"flowprobe/internal/signing/cms"
)

var (
	oidTSTInfo              = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 16, 1, 4}
	oidSigningCertificate   = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 16, 2, 12}
	oidSigningCertificateV2 = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 16, 2, 47}

	errMalformed = errors.New("it is damaged, or no reply of RFC 3161")
	// ErrOtherContent says that a token is good, but not for this file.
	ErrOtherContent = errors.New("it is for other content")
)

// Token is a parsed, but not yet verified, time-stamp token.
type Token struct {
	Time     time.Time     // at which the content existed, by the authority's clock
	Accuracy time.Duration // of Time, in whole seconds; 0 if the authority does not say
	Hash     crypto.Hash   // the algorithm of the content's digest

	digest    []byte // of the content
	nonce     big.Int
	signature *cms.Signature
	info      []byte // the TSTInfo, as it was signed
}

// Parse reads a TimeStampResp (RFC 3161, 2.4.2), or the bare token from one. It fails if
// the authority has refused the request. It verifies nothing.
func Parse(reply []byte) (*Token, error) {
	var response, status cryptobyte.String
	der, ok := cms.ToDER(reply)
	in := cryptobyte.String(der)
	if !ok || !in.ReadASN1(&response, tags.SEQUENCE) {
		return nil, errMalformed
	}
	if response.PeekASN1Tag(tags.SEQUENCE) && response.ReadASN1(&status, tags.SEQUENCE) {
		if err := checkStatus(status); err != nil {
			return nil, err
		}
		der = response
	}
	t := &Token{}
	var err error
	if t.signature, t.info, err = cms.ParseEnclosing(der, oidTSTInfo); err != nil {
		return nil, err
	}
	if !t.parseInfo() || len(t.signature.Signers) != 1 {
		return nil, errMalformed
	}
	if t.Hash == 0 {
		return nil, errors.New("it names its file by another digest than SHA-256, SHA-384 or SHA-512")
	}
	return t, nil
}

// checkStatus reads a PKIStatusInfo, and returns an error unless the authority has granted the request.
func checkStatus(in cryptobyte.String) error {
	const grantedWithMods = 1
	var status uint
	if !in.ReadASN1Integer(&status) {
		return errMalformed
	}
	if status <= grantedWithMods {
		return nil
	}
	reason := ""
	var texts, text cryptobyte.String
	if in.ReadOptionalASN1(&texts, nil, tags.SEQUENCE) && texts.ReadASN1(&text, tags.UTF8String) {
		reason = fmt.Sprintf(": %.*q", maxReason, []byte(text))
	}
	var failures asn1.BitString
	if in.ReadASN1BitString(&failures) {
		for bit, name := range failureNames {
			if name != "" && failures.At(bit) == 1 {
				reason += " (" + name + ")"
			}
		}
	}
	return fmt.Errorf("the authority refused, with status %d%s", status, reason)
}

// failureNames explains the bits of PKIFailureInfo (RFC 3161, 2.4.2).
var failureNames = [...]string{
	0:  "it does not support the digest",
	2:  "it does not permit the request",
	5:  "it cannot read the request",
	14: "its time source is not available",
	15: "it does not support the policy",
	16: "it does not support an extension",
	17: "it lacks information that was asked for",
	25: "its system has failed",
}

// ClockAllowance is how far the probe's clock may be ahead of an authority's, or of a verifier's.
const ClockAllowance = time.Minute

// ClaimLimit returns the latest time that content under this token may claim to be from.
func (t *Token) ClaimLimit() time.Time { return t.Time.Add(t.Accuracy + ClockAllowance) }

// parseInfo fills in t from its TSTInfo, and reports whether that is well-formed.
func (t *Token) parseInfo() bool {
	var info, imprint, genTime, accuracy cryptobyte.String
	var version int
	in := cryptobyte.String(t.info)
	ok := in.ReadASN1(&info, tags.SEQUENCE) &&
		info.ReadASN1Integer(&version) && version == 1 &&
		info.SkipASN1(tags.OBJECT_IDENTIFIER) && // policy
		info.ReadASN1(&imprint, tags.SEQUENCE) &&
		info.SkipASN1(tags.INTEGER) && // serialNumber
		info.ReadASN1(&genTime, tags.GeneralizedTime) &&
		info.ReadOptionalASN1(&accuracy, nil, tags.SEQUENCE) &&
		info.SkipOptionalASN1(tags.BOOLEAN) // ordering
	if !ok || info.PeekASN1Tag(tags.INTEGER) && !info.ReadASN1Integer(&t.nonce) {
		return false
	}
	var seconds uint32 // fractions of a second are ignored: a verifier allows far more for the clocks
	if accuracy.PeekASN1Tag(tags.INTEGER) && !accuracy.ReadASN1Integer(&seconds) {
		return false
	}
	t.Accuracy = time.Duration(seconds) * time.Second
	var err error
	t.Time, err = time.Parse("20060102150405Z", string(genTime)) // it takes a fraction too
	t.Hash, ok = cms.ReadHash(&imprint)
	return ok && err == nil && !t.Time.IsZero() && imprint.ReadASN1Bytes(&t.digest, tags.OCTET_STRING)
}

// Verify checks that an authority under the anchors has stamped the content that has these
// digests, which must include t.Hash. The authority's certificate is judged as of the token's time.
func (t *Token) Verify(content cms.Sums, anchors []*x509.Certificate) error {
	return t.verify(content, cms.Trust{Anchors: anchors, Stamped: t.Time})
}

func (t *Token) verify(content cms.Sums, trust cms.Trust) error {
	signers, err := t.signature.Verify(cms.SumsOf(t.info), trust)
	switch {
	case errors.Is(err, cms.ErrAltered):
		return cms.ErrBadSignature // it is the token that has changed
	case err != nil:
		return err
	case !namesItsCertificate(signers[0]):
		subject := signers[0].Certificate.Subject
		return fmt.Errorf("%w: the token does not name the certificate of %q", cms.ErrUntrusted, subject)
	case !bytes.Equal(content[t.Hash], t.digest):
		return ErrOtherContent
	}
	return cms.CheckAuthority(signers[0].Certificate, t.Time) // with trust.Anyone, no path has shown this
}

// namesItsCertificate reports whether the first ESSCertID in the signed attributes has the
// digest of the certificate that verified the token (RFC 3161, 2.4.2, and RFC 5816).
func namesItsCertificate(v cms.Verified) bool {
	in := cryptobyte.String(v.Attribute(oidSigningCertificateV2))
	isV2 := in != nil
	if !isV2 {
		in = v.Attribute(oidSigningCertificate)
	}
	var attribute, list, id, named cryptobyte.String
	if !in.ReadASN1(&attribute, tags.SEQUENCE) ||
		!attribute.ReadASN1(&list, tags.SEQUENCE) ||
		!list.ReadASN1(&id, tags.SEQUENCE) {
		return false
	}
	hash := crypto.SHA256 // the default of version 2
	if id.PeekASN1Tag(tags.SEQUENCE) {
		hash, _ = cms.ReadHash(&id)
	}
	digest := cms.SumsOf(v.Certificate.Raw)[hash]
	if !isV2 { // version 1 always uses SHA-1
		sum := sha1.Sum(v.Certificate.Raw)
		digest = sum[:]
	}
	return digest != nil && id.ReadASN1(&named, tags.OCTET_STRING) && bytes.Equal(named, digest)
}
