package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/identity"
)

func TestAShortRSAKeyCannotSignAFile(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t))
	for bits, says := range map[int]string{1024: "needs 2048 bits", 2047: "has 2047", 2048: "VERIFIED"} {
		key, cert := temp(t, "key"), temp(t, "cert")
		run(t, "openssl", "req", "-x509", "-newkey", fmt.Sprint("rsa:", bits), "-nodes", "-subj", "/CN=rsa",
			"-keyout", key, "-out", cert)
		run(t, "openssl", "cms", "-sign", "-binary", "-outform", "DER", "-in", flows, "-out", flows+".p7s",
			"-signer", cert, "-inkey", key)
		p := command(t, probe, "verify", "--ca", cert, flows).start(nil).finish().says(says)
		p.saysOnlyIf(bits < 2048, "UNREADABLE", "FAILED")
	}
}

func TestFilesThatNoTokenCoversFailAfterTheLimit(t *testing.T) {
	t.Parallel()
	a := NewAuthority(t, "")
	dir, files, _ := chainOf(t, 30)
	a.Stamp(t, files[0], "sha256")
	args := func(flags ...string) []string {
		return append([]string{"verify", "--ca", cert, "--tsa-ca", a.CA, dir}, flags...)
	}
	p := exits(t, 1, probe, args("--quiet")...).
		says("MISSING    "+files[1], "the same holds for 26 files", "--max-token-wait is 24h", "FAILED: 29 problems")
	AtMost(t, "lines", strings.Count(p.printed(), "\n"), 6)
	exits(t, 1, probe, args("--format", "json")...).says(files[15])
	run(t, probe, args("--max-token-wait", "100y")...).says("VERIFIED: 30 files").neverSays("warning")

	a.Stamp(t, files[29], "sha256")
	p = run(t, probe, args("--quiet")...).says("warning    "+files[0], "the 30 files from this one", "waited up to")
	Equal(t, "lines", strings.Count(p.printed(), "\n"), 1)

	exits(t, 2, probe, args("--max-token-wait", "0")...).says("more than 0")
	exits(t, 2, probe, "verify", "--ca", cert, "--max-token-wait", "30d", dir).says("needs --tsa-ca")
}

func TestAnExpiredCertificateCannotBackdateAStampedFile(t *testing.T) {
	t.Parallel()
	a := NewAuthority(t, "")
	past := time.Now().AddDate(0, -1, 0)
	spec := identity.Spec{KeyPath: temp(t, "old.key"), CertPath: temp(t, "old.crt"), Lifetime: time.Hour}
	Must(t, identity.Generate(spec, past))
	id, err := identity.Load(spec.KeyPath, spec.CertPath, past)
	Must(t, err)
	flows, _ := meter(t, demoPcap(t), "--timestamp", a.URL.String())
	SignAt(t, flows, id, past)
	args := []string{"verify", "--ca", spec.CertPath, "--ca", cert, "--tsa-ca", a.CA, flows}
	exits(t, 1, probe, args...).says("FOREIGN", "expired at")
	run(t, probe, "sign", "--ca", spec.CertPath, flows)
	run(t, probe, args...).says("signed by CN=test", "VERIFIED")
}

func TestAFileThatAReleaseRecoveredOnTrustVerifiesWithAWarning(t *testing.T) {
	t.Parallel()
	const ca, flows = "testdata/format1/probe.crt", "testdata/format1/flows"
	const why = "anyone could have changed it"
	run(t, probe, "verify", "--ca", ca, "--quiet", flows).says("warning ", why).neverSays("VERIFIED", "ok ")
	run(t, probe, "verify", "--ca", ca, flows).says("warning ", "VERIFIED: 4 files")
	run(t, probe, "top", "--ca", ca, flows).says(why)
	Equal(t, "warnings", len(verify(t, 0, "--ca", ca, "--quiet", flows).Warnings), 1)
}

// A released probe was killed in testdata/crashed1. Its open file gets the name that a quarantine gives it.
func TestAnOperatorVouchesForAQuarantinedFile(t *testing.T) {
	t.Parallel()
	dir := CopyDirectory(t, "testdata/crashed1/flows")
	part := Glob(t, dir, "*.part")[0]
	rest := part + ".rest"
	Must(t, os.Rename(part, rest))
	Must(t, os.Truncate(rest, int64(len(Read(t, rest))-9)))
	dumped := exits(t, 3, probe, "dump", "--format", "json", rest).out.String()
	Equal(t, "whole records in the message that is cut off", strings.Count(dumped, "\n"), 1)
	const records = "1 record from 2026-"
	run(t, probe, "sign", rest).says("1 signer; vouched for " + records)
	opensslVerify(t, rest, cert)
	run(t, "openssl", "asn1parse", "-inform", "DER", "-in", rest+".p7s").says("id-smime-aa-contentHint",
		`flowprobe vouched: chain=0219c526cedd5b5414283ca763dc65a1 name="`+filepath.Base(rest)+`"`)

	newKey, newCert := keygen(t)
	run(t, probe, "sign", "--key", newKey, "--cert", newCert, "--ca", cert, rest).says("2 signers")
	run(t, probe, "verify", "--ca", newCert, rest).says("an operator vouched for it", records, "cut off", "VERIFIED")

	sealed := strings.TrimSuffix(part, ".8233.part")
	MoveSigned(t, rest, sealed)
	exits(t, 1, probe, "verify", "--ca", cert, "--ca", "testdata/crashed1/probe.crt", dir).says("RENAMED    " + sealed)
}
