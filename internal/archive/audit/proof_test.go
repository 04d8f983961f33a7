package audit_test

import (
	"crypto/sha256"
	"crypto/x509"
	"os"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

const month = 30 * units.Day

// verifyWithTokens audits path under the anchors and the authority, with a limit on the wait for tokens.
func verifyWithTokens(
	t *testing.T, a *Authority, maxWait time.Duration, path string, anchors ...*x509.Certificate,
) (*audit.Report, string) {
	t.Helper()
	o := &audit.Options{}
	o.Anchors, o.Authorities, o.MaxTokenWait = anchors, a.Anchors, maxWait
	return Verify(t, o, path)
}

// expiredAt returns an identity whose certificate was valid for the year before a time, and the paths to renew it.
func expiredAt(t *testing.T, expiry time.Time) (*cms.Identity, identity.Spec) {
	const year = 365 * units.Day
	dir := t.TempDir()
	spec := identity.Spec{KeyPath: dir + "/key", CertPath: dir + "/crt", Name: "old", Lifetime: year}
	Must(t, identity.Generate(spec, expiry.Add(-year)))
	id, err := identity.Load(spec.KeyPath, spec.CertPath, expiry.Add(-year))
	Must(t, err)
	return id, spec
}

func TestAFileWaitsForItsTokenFromItsEarliestClaim(t *testing.T) {
	now := time.Now().UTC()
	id, _ := expiredAt(t, now.Add(month))
	authority := NewAuthority(t, "")
	old, recent := now.Add(-month), now.Add(-time.Hour)
	for what, c := range map[string]struct {
		claims
		signed    time.Time
		maxWait   time.Duration
		uncovered audit.Status
		isLate    bool // if it gets a token now
	}{
		"recent":                     {sealedAt(recent), now, 0, audit.OK, false},
		"just within a day":          {sealedAt(now.Add(-23 * time.Hour)), now, 0, audit.OK, false},
		"just over a day":            {sealedAt(now.Add(-25 * time.Hour)), now, 0, audit.Missing, true},
		"over a short limit":         {sealedAt(recent), now, time.Minute, audit.Missing, true},
		"within a long limit":        {sealedAt(old), now, 2 * month, audit.OK, false},
		"old flows, sealed today":    {metered(old, old, now), now, 0, audit.Missing, true},
		"today's flows, sealed then": {metered(recent, recent, old), now, 0, audit.Missing, true},
		"today's flows, signed then": {sealedAt(recent), old, 0, audit.Missing, true},
		"a period of a day":          {metered(recent.Add(-units.Day), recent, recent), now, 0, audit.OK, false},
		"a period of a month":        {metered(old, recent, recent), now, 0, audit.OK, true},
		"from the future":            {sealedAt(now.Add(time.Hour)), now, 0, audit.Postdated, false},
	} {
		dir, files := handMadeChain(t, id, sealedAt(now), c.claims)
		SignAt(t, files[1], id, c.signed)
		authority.Stamp(t, files[0], "sha256")
		report, _ := verifyWithTokens(t, authority, c.maxWait, dir, id.Chain...)
		Equal(t, what+": without a token", report.Files[0].Status == audit.OK && report.Files[1].Status == audit.OK,
			c.uncovered == audit.OK)
		for _, f := range report.Problems() {
			Equal(t, what+": status", f.Status, c.uncovered)
		}
		Equal(t, what+": warnings without a token", len(report.Warnings), 0)

		authority.Stamp(t, files[1], "sha256")
		report, text := verifyWithTokens(t, authority, c.maxWait, dir, id.Chain...)
		Equal(t, what+": verified with a token", report.OK, c.uncovered != audit.Postdated)
		Equal(t, what+": warned of a late token", strings.Contains(text, "2.ipfix: this file waited up to"), c.isLate)
	}
}

func TestRecentClaimsAfterAnOldTokenAreWarnedOf(t *testing.T) {
	id, authority := Identity(t, "probe"), NewAuthority(t, "")
	nextWeek := time.Now().Add(7 * units.Day)
	dir, files := handMadeChain(t, id, sealedAt(time.Now()), sealedAt(nextWeek), sealedAt(nextWeek))
	authority.Stamp(t, files[0], "sha256")
	o := Trusting(id)
	o.Authorities, o.Now = authority.Anchors, nextWeek
	for _, path := range files[1:] {
		SignAt(t, path, id, nextWeek)
	}
	_, text := Verify(t, o, dir)
	Contains(t, text, "warning ", "2.ipfix: no token covers the 2 files from this one to "+files[2], "VERIFIED")
}

func TestATokenCoversNothingBeforeABrokenLink(t *testing.T) {
	id, authority := Identity(t, "probe"), NewAuthority(t, "")
	dir, files := Chain(t, id, 3)
	authority.Stamp(t, files[2], "sha256")
	RemoveSigned(t, files[1])
	_, text := verifyWithTokens(t, authority, 0, dir, id.Chain...)
	Contains(t, text, "1.ipfix: no time-stamp token covers it", "FAILED: 2 problems")
}

func TestATokenOutranksTheClaimedSigningTime(t *testing.T) {
	now := time.Now().UTC()
	authority := NewAuthority(t, "")
	for what, c := range map[string]struct {
		expired, sealed time.Duration // ago
		maxWait         time.Duration
		says            string
	}{
		"backdated by a month":        {month, month + time.Hour, 0, "nothing proves that the file existed before"},
		"stamped soon after expiry":   {time.Hour, 2 * time.Hour, 0, "VERIFIED"},
		"an outage within the limit":  {month, month + time.Hour, 2 * month, "VERIFIED"},
		"an outage over the limit":    {time.Hour, 2 * time.Hour, time.Minute, "nothing proves"},
		"sealed after its own expiry": {time.Hour, time.Minute, 0, "the file was not finished before"},
	} {
		expiry := now.Add(-c.expired)
		id, _ := expiredAt(t, expiry)
		dir, files := handMadeChain(t, id, sealedAt(now.Add(-c.sealed)), sealedAt(now.Add(-c.sealed)))
		for _, path := range files {
			SignAt(t, path, id, expiry.Add(-time.Minute))
		}
		authority.Stamp(t, files[1], "sha256")
		report, text := verifyWithTokens(t, authority, c.maxWait, dir, id.Chain...)
		Contains(t, text, c.says)
		for _, f := range report.Files {
			Equal(t, what+": foreign", f.Status == audit.Foreign, c.says != "VERIFIED")
		}
	}
}

func TestAnArchiveWithTimelyTokensOutlivesItsCertificate(t *testing.T) {
	id, _ := expiredAt(t, time.Now().Add(time.Hour))
	authority := NewAuthority(t, "")
	dir, files := handMadeChain(t, id, sealedAt(time.Now()))
	authority.Stamp(t, files[0], "sha256")
	o := Trusting(id)
	o.Authorities, o.Now = authority.Anchors, time.Now().Add(month)
	report, text := Verify(t, o, dir)
	Contains(t, text, "has expired since", "VERIFIED")
	Equal(t, "warnings", len(report.Warnings), 0)
}

func TestARenewalOrALaterSignerOutlastsAnExpiredCertificate(t *testing.T) {
	authority := NewAuthority(t, "")
	expiry := time.Now().Add(-month)
	old, spec := expiredAt(t, expiry)
	dir, files := handMadeChain(t, old, sealedAt(expiry.Add(-time.Hour)))
	SignAt(t, files[0], old, expiry.Add(-time.Hour))
	authority.Stamp(t, files[0], "sha256")

	Must(t, identity.Renew(spec, time.Now()))
	renewed, err := identity.LoadCertificates(spec.CertPath)
	Must(t, err)
	_, text := verifyWithTokens(t, authority, 0, dir, old.Chain[0], renewed[0])
	Contains(t, text, "VERIFIED")

	newer, _ := expiredAt(t, time.Now().Add(13*month)) // issued after the token
	signature := Read(t, files[0]+".p7s")
	addSignerAt(t, files[0], signature, newer, time.Now().Add(2*month))
	report, text := verifyWithTokens(t, authority, 0, dir, old.Chain[0], newer.Chain[0])
	Contains(t, text, "VERIFIED")
	Equal(t, "good signers", len(report.Files[0].Signers), 1)
	Equal(t, "the signer that is shown has expired", report.Files[0].CertificateExpired, false)
}

func addSignerAt(t *testing.T, path string, signature []byte, id *cms.Identity, at time.Time) {
	parsed, err := cms.Parse(signature)
	Must(t, err)
	der, err := parsed.AddSigner(id, sha256.Sum256(Read(t, path)), at)
	Must(t, err)
	Must(t, os.WriteFile(path+".p7s", der, 0o600))
}
