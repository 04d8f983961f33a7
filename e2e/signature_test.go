package e2e_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func opensslVerify(t *testing.T, flows, ca string) {
	t.Helper()
	run(t, "openssl", "cms", "-verify", "-binary", "-inform", "DER", "-in", flows+".p7s", "-content", flows, "-CAfile", ca, "-out", os.DevNull)
}

func keygen(t *testing.T, flags ...string) (key, cert string) {
	key, cert = temp(t, "k.key"), temp(t, "k.crt")
	run(t, probe, append([]string{"keygen", "--key", key, "--cert", cert}, flags...)...)
	return key, cert
}

func TestOpenSSLAndProbeAcceptEachOthersSignatures(t *testing.T) {
	t.Parallel()
	rsaKey, rsaCert := keygen(t, "--rsa")
	foreignKey, foreignCert := temp(t, "o.key"), temp(t, "o.crt")
	run(t, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-384", "-nodes", "-subj", "/CN=o", "-keyout", foreignKey, "-out", foreignCert)
	for key, cert := range map[string]string{key: cert, rsaKey: rsaCert, foreignKey: foreignCert} {
		flows, _ := meter(t, demoPcap(t), "--key", key, "--cert", cert)
		opensslVerify(t, flows, cert)
		variants := []string{"-keyid", "", "-keyid -noattr", "-keyid -nocerts", "-keyid -md sha512", "-keyid -outform PEM"}
		if key == rsaKey {
			variants = append(variants, "-keyopt rsa_padding_mode:pss")
		}
		for _, flags := range variants {
			args := []string{"cms", "-sign", "-binary", "-outform", "DER", "-in", flows, "-signer", cert, "-inkey", key, "-out", flows + ".p7s"}
			run(t, "openssl", append(args, strings.Fields(flags)...)...)
			run(t, probe, "verify", "--ca", cert, flows)
		}
	}
}

func TestSignatureHasTheLayoutOfRFC5655(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t))
	layout := run(t, "openssl", "cms", "-cmsout", "-print", "-inform", "DER", "-in", flows+".p7s").out.String()
	for _, want := range []string{
		`d.signedData:\s+version: 3`, `eContentType: pkcs7-data \S+\s+eContent: <ABSENT>`, `signerInfos:\s+version: 3\s+d.subjectKeyIdentifier`,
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
