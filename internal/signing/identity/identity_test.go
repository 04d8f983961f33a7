package identity

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/host/osfile"
	. "flowprobe/internal/lab/testenv"
)

// generate makes a key, and a certificate that is valid for a day from at.
func generate(t *testing.T, at time.Time) Spec {
	spec := Spec{
		KeyPath:  filepath.Join(t.TempDir(), "key"),
		CertPath: filepath.Join(t.TempDir(), "crt"),
		Name:     "probe",
		Lifetime: day,
	}
	Must(t, Generate(spec, at))
	return spec
}

func TestEachUnusablePairIsNamed(t *testing.T) {
	now := time.Now()
	good := generate(t, now)
	old := generate(t, now.Add(-2*day))
	early := generate(t, now.Add(day))
	for cause, pair := range map[string][2]string{
		"does not match":       {old.KeyPath, good.CertPath},
		"it expired on":        {old.KeyPath, old.CertPath},
		"is the clock right":   {early.KeyPath, early.CertPath},
		"holds no private key": {good.CertPath, good.CertPath},
		"holds no certificate": {good.KeyPath, good.KeyPath},
		"no such file":         {"nosuch", good.CertPath},
	} {
		_, err := Load(pair[0], pair[1], now)
		Fails(t, err, cause)
	}
}

func TestGeneratingOverwritesNothingAndLeavesNoHalf(t *testing.T) {
	spec := generate(t, time.Now())
	cert := string(Read(t, spec.CertPath))
	spec.KeyPath += "2"
	Fails(t, Generate(spec, time.Now()), "file exists")
	Equal(t, "the certificate", string(Read(t, spec.CertPath)), cert)
	Equal(t, "the new key is left", osfile.Exists(spec.KeyPath), false)
}

func TestAHolderMakesItsKeyOnceAndKeepsItThroughABadReload(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", t.TempDir())
	var first, second Holder
	Must(t, errors.Join(first.Load(), second.Load()))
	id := first.Signer()
	EqualSlices(t, "the second holder's certificate", second.Signer().Chain[0].Raw, id.Chain[0].Raw)
	Must(t, os.WriteFile(first.KeyPath, []byte("garbage"), 0o600))
	Fails(t, first.Reload(), "not a private key")
	Equal(t, "signer", first.Signer(), id)
}

func TestACertificateNearItsEndIsWarnedOfOnce(t *testing.T) {
	spec := generate(t, time.Now())
	log := Log(t)
	h := Holder{KeyPath: spec.KeyPath, CertPath: spec.CertPath}
	Must(t, h.Load())
	h.Signer()
	Equal(t, "warnings", strings.Count(log.String(), "the certificate expires"), 1)
}

func TestPEMFilesAsPeopleSaveAndJoinThem(t *testing.T) {
	spec := generate(t, time.Now())
	other := string(Read(t, generate(t, time.Now()).CertPath))
	for name, save := range map[string]func(string) string{
		"a byte order mark": func(s string) string { return "\ufeff" + s },
		"UTF-16": func(s string) string {
			return "\xff\xfe" + strings.Join(strings.Split(s, ""), "\x00") + "\x00"
		},
		"CR":            func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"indented":      func(s string) string { return "  " + strings.ReplaceAll(s, "\n", "\r\n  ") },
		"no last break": strings.TrimSpace,
	} {
		savedKey := save(string(Read(t, spec.KeyPath)))
		savedChain := save(string(Read(t, spec.CertPath))) + save(other)
		key := Write(t, "key", []byte(savedKey))
		chain := Write(t, "chain", []byte(savedChain))
		id, err := Load(key, chain, time.Now())
		Must(t, err)
		pair := TLS{Cert: chain, Key: key}
		Must(t, pair.Load())
		Equal(t, "signing certificates with "+name, len(id.Chain), 2)
		Equal(t, "TLS certificates with "+name, len(pair.Config().Certificates[0].Certificate), 2)
	}
	log := Log(t)
	damaged := strings.Replace(other, "M", "?", 1)
	commentedOut := "# " + strings.ReplaceAll(other, "\n", "\n# ")
	certs, err := LoadCertificates(Write(t, "bundle", []byte(damaged+other+commentedOut)))
	Must(t, err)
	Equal(t, "beside a damaged one and a comment", len(certs), 1)
	Contains(t, log.String(), "damaged PEM blocks are skipped", "count=1")
}
