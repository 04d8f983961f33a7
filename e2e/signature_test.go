package e2e_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/identity"
)

// opensslVerify ends the test unless OpenSSL accepts the signature beside flows, with the anchors in the file ca.
func opensslVerify(t *testing.T, flows, ca string) {
	t.Helper()
	run(t, "openssl", "cms", "-verify", "-binary", "-inform", "DER", "-in", flows+".p7s", "-content", flows,
		"-CAfile", ca, "-out", os.DevNull)
}

// keygen has the probe make a key and a certificate, and returns their paths.
func keygen(t *testing.T, flags ...string) (key, cert string) {
	key, cert = temp(t, "k.key"), temp(t, "k.crt")
	run(t, probe, append([]string{"keygen", "--key", key, "--cert", cert}, flags...)...)
	return key, cert
}

func TestOpenSSLAndProbeAcceptEachOthersSignatures(t *testing.T) {
	t.Parallel()
	rsaKey, rsaCert := keygen(t, "--rsa")
	foreignKey, foreignCert := temp(t, "o.key"), temp(t, "o.crt")
	run(t, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-384", "-nodes",
		"-subj", "/CN=o", "-keyout", foreignKey, "-out", foreignCert)
	for key, cert := range map[string]string{key: cert, rsaKey: rsaCert, foreignKey: foreignCert} {
		flows, _ := meter(t, demoPcap(t), "--key", key, "--cert", cert)
		opensslVerify(t, flows, cert)
		variants := []string{
			"-keyid", "", "-keyid -noattr", "-keyid -nocerts", "-keyid -md sha512", "-keyid -outform PEM",
		}
		if key == rsaKey {
			variants = append(variants, "-keyopt rsa_padding_mode:pss")
		}
		for _, flags := range variants {
			args := []string{
				"cms", "-sign", "-binary", "-outform", "DER", "-in", flows, "-out", flows + ".p7s",
				"-signer", cert, "-inkey", key,
			}
			run(t, "openssl", append(args, strings.Fields(flags)...)...)
			run(t, probe, "verify", "--ca", cert, flows)
		}
	}
}

func TestOtherKindsOfKeysAndEncodingsVerifyOrAreCalledUnreadable(t *testing.T) {
	t.Parallel()
	ber := Shared(t, "cases/files/ber.ipfix")[0]
	run(t, probe, "verify", "--ca", strings.TrimSuffix(ber, "ipfix")+"crt", ber)

	flows, _ := meter(t, demoPcap(t))
	at := func(name string) string { return filepath.Join(filepath.Dir(flows), name) }
	request := func(name string, flags ...string) {
		run(t, "openssl", append([]string{
			"req", "-newkey", "rsa-pss", "-nodes",
			"-subj", "/CN=" + name, "-keyout", at(name + ".key"), "-out", at(name + ".crt"),
		}, flags...)...)
	}
	request("root", "-x509")
	request("leaf", "-CA", at("root.crt"), "-CAkey", at("root.key"))
	for _, c := range []struct{ signer, flags, says string }{
		{"root", "", "VERIFIED"}, {"root", "-md sha512 -noattr", "VERIFIED"}, {"leaf", "", "VERIFIED"},
		{"root", "-md sha1", "UNREADABLE"}, {"root", "-keyopt rsa_mgf1_md:sha1", "UNREADABLE"},
	} {
		run(t, "openssl", append([]string{
			"cms", "-sign", "-binary", "-outform", "DER", "-in", flows, "-out", flows + ".p7s",
			"-signer", at(c.signer + ".crt"), "-inkey", at(c.signer + ".key"), "-keyopt", "rsa_padding_mode:pss",
		}, strings.Fields(c.flags)...)...)
		opensslVerify(t, flows, at("root.crt"))
		command(t, probe, "verify", "--ca", at("root.crt"), flows).start(nil).finish().says(c.says)
		if c.signer == "leaf" {
			request("namesake", "-x509", "-subj", "/CN=root")
			exits(t, 1, probe, "verify", "--ca", at("namesake.crt"), flows).says("FOREIGN")
		}
	}
}

func TestARenewedCertificateRepairsFilesThatWereSignedTooLate(t *testing.T) {
	t.Parallel()
	past := time.Now().AddDate(-1, 0, 0)
	renewed := temp(t, "renewed.crt")
	spec := identity.Spec{KeyPath: temp(t, "old.key"), CertPath: temp(t, "old.crt"), Lifetime: time.Hour}
	Must(t, identity.Generate(spec, past))
	id, err := identity.Load(spec.KeyPath, spec.CertPath, past)
	Must(t, err)
	dir, files := Chain(t, id, 2)
	verify(t, 1, "--ca", spec.CertPath, dir)
	run(t, "openssl", "x509", "-in", spec.CertPath, "-key", spec.KeyPath, "-days", "5", "-out", renewed)
	for _, flags := range [][]string{{"--ca", spec.CertPath}, nil} {
		args := append([]string{"sign", "--key", spec.KeyPath, "--cert", renewed, dir}, flags...)
		run(t, probe, args...).says("2.ipfix: 2 signers")
		verify(t, 0, "--ca", renewed, dir)
		opensslVerify(t, files[0], renewed)
	}
}

func TestOpenSSLAcceptsOurTimeStampTokens(t *testing.T) {
	t.Parallel()
	a := NewAuthority(t, "")
	dir, files, _ := chainOf(t, 2, "--timestamp", a.URL.String())
	single, p := meter(t, demoPcap(t), "--timestamp", a.URL.String())
	p.says("tokens   1 stored, 0 missing")
	for _, path := range append(files, single) {
		run(t, "openssl", "ts", "-verify", "-data", path, "-in", path+".tsr", "-CAfile", a.CA)
	}
	run(t, probe, "verify", "--ca", cert, "--tsa-ca", a.CA, dir, single).
		says("proven up to position 2", "VERIFIED: 3 files")
	meter(t, demoPcap(t), "--force", "-w", single)
	exits(t, 1, probe, "verify", "--ca", cert, "--tsa-ca", a.CA, single).says("no time-stamp token")
	exits(t, 2, probe, "run", "-r", demoPcap(t), "--out-dir", dir, "--timestamp", "tsa.example").says("http://")
}

func TestSignatureHasTheLayoutOfRFC5655(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t))
	layout := run(t, "openssl", "cms", "-cmsout", "-print", "-inform", "DER", "-in", flows+".p7s").out.String()
	for _, want := range []string{
		`d.signedData:\s+version: 3`,
		`eContentType: pkcs7-data \S+\s+eContent: <ABSENT>`,
		`signerInfos:\s+version: 3\s+d.subjectKeyIdentifier`,
	} {
		if !regexp.MustCompile(want).MatchString(layout) {
			t.Errorf("no %s in\n%s", want, layout)
		}
	}
}

func TestFirstRunMakesAPrivateKey(t *testing.T) {
	t.Parallel()
	home, flows := t.TempDir(), temp(t, "flows.ipfix")
	p := command(t, probe, "run", "-r", demoPcap(t), "-w", flows)
	p.Env = []string{"HOME=" + home}
	base := filepath.Join(home, ".local/state/flowprobe/probe")
	p.start(nil).wait(0).says(base+".key", base+".crt")
	run(t, probe, "verify", "--ca", base+".crt", flows)
	for path, forbidden := range map[string]os.FileMode{base + ".key": 0o177, flows: 0o127} {
		info, err := os.Stat(path)
		Must(t, err)
		Equal(t, "forbidden mode bits of "+path, info.Mode()&forbidden, 0)
	}
	exits(t, 1, probe, "keygen", "--key", temp(t, "new.key"), "--cert", base+".crt").says("file exists")
}

func TestADirectoryThatCannotBeReadStopsNoCommand(t *testing.T) {
	t.Parallel()
	dir := publicDir(t)
	run(t, probe, "run", "-r", demoPcap(t), "--out-dir", dir)
	run(t, "chmod", "-R", "a+r", dir)
	Must(t, os.Mkdir(filepath.Join(dir, "lost+found"), 0))
	asUser := func(status int, args ...string) *process {
		return command(t, probe, append(args, dir)...).asNobody().start(nil).wait(status)
	}
	asUser(0, "verify", "--ca", cert).says("VERIFIED: 1 file")
	asUser(0, "top").says("8 flows")

	// Any other directory may hold flows, so the answer is given, and called incomplete.
	Must(t, os.Mkdir(filepath.Join(dir, "private"), 0))
	asUser(1, "verify", "--ca", cert).says("ok  ", "UNREADABLE", "private: permission denied")
	asUser(1, "top").says("8 flows", "private: permission denied")
	asUser(1, "top", "--ca", cert).says("8 flows", "private: refused as unreadable")
}

func TestARenewedCertificateVerifiesOldAndNewFiles(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	spec := identity.Spec{KeyPath: temp(t, "key"), CertPath: temp(t, "cert"), Name: "fra1", Lifetime: year}
	then := time.Now().Add(-2 * year)
	Must(t, identity.Generate(spec, then))
	expired, err := identity.Load(spec.KeyPath, spec.CertPath, then)
	Must(t, err)
	old, _ := meter(t, demoPcap(t), "--no-sign")
	SignAt(t, old, expired, then)
	pair := []string{"--key", spec.KeyPath, "--cert", spec.CertPath}
	exits(t, 1, probe, append([]string{"sign", old}, pair...)...).says("expired", "keygen --renew")

	keyBefore := Read(t, spec.KeyPath)
	run(t, probe, append([]string{"keygen", "--renew"}, pair...)...)
	EqualSlices(t, "the key", Read(t, spec.KeyPath), keyBefore)
	recent, _ := meter(t, demoPcap(t), pair...)
	run(t, probe, "verify", "--ca", spec.CertPath, old, recent).says("signed by CN=fra1;", "VERIFIED: 2 files")
	opensslVerify(t, recent, spec.CertPath)
	run(t, "openssl", "cms", "-verify", "-binary", "-inform", "DER", "-in", old+".p7s", "-content", old,
		"-nointern", "-certfile", spec.CertPath, "-CAfile", spec.CertPath, "-out", os.DevNull)

	request := temp(t, "csr")
	run(t, probe, append([]string{"keygen", "--renew", "--request", request}, pair...)...)
	run(t, "openssl", "req", "-in", request, "-verify", "-noout", "-subject").says("verify OK", "fra1")
}

func TestRenewingReplacesOnlyASelfSignedCertificateOfTheKey(t *testing.T) {
	t.Parallel()
	own, ownCert := keygen(t, "--name", "own")
	ca, caCert := tlsPair(t, "ca")
	request, issued := temp(t, "csr"), temp(t, "issued")
	run(t, probe, "keygen", "--renew", "--key", own, "--request", request)
	run(t, "openssl", "x509", "-req", "-in", request, "-CA", caCert, "-CAkey", ca, "-out", issued)
	for cause, flags := range map[string][]string{
		"does not match":           {"--cert", caCert},
		"give --request":           {"--cert", issued},
		"not a certificate":        {"--cert", Write(t, "notes", []byte("notes"))},
		`it keeps its name, "own"`: {"--cert", ownCert, "--name", "other"},
	} {
		before := Read(t, flags[1])
		exits(t, 1, probe, append([]string{"keygen", "--renew", "--key", own}, flags...)...).says(cause)
		EqualSlices(t, cause+": the file", Read(t, flags[1]), before)
	}
	exits(t, 1, probe, "keygen", "--renew", "--key", temp(t, "absent"), "--cert", ownCert).says("no such file")
}

func TestAWrongCAGivesAFewLinesAndHidesNoOtherProblem(t *testing.T) {
	t.Parallel()
	dir, files, _ := chainOf(t, 60)
	Tamper(t, files[30])
	_, other := keygen(t, "--name", "other")
	for _, name := range []string{"verify", "top"} {
		p := exits(t, 1, probe, name, "--ca", other, dir)
		p.says("the same holds for 27 files", "the same holds for 26 files", files[30]+": ", files[59])
		AtMost(t, name+": lines", strings.Count(p.out.String()+p.err.String(), "\n"), 25)
	}
	exits(t, 1, probe, "verify", "--ca", other, dir).says("FAILED: 60 problems")
	exits(t, 1, probe, "verify", "--ca", other, "--format", "json", dir).says(files[10], files[45])
}
