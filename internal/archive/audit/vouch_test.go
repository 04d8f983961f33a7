package audit_test

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

// quarantined returns a chain of two files, and the third as a quarantined file without a signature.
func quarantined(t *testing.T, id *cms.Identity, compression filewriter.Compression) (dir, rest string) {
	store := archive.Config{Dir: t.TempDir(), Signer: Signer(id)}
	store.Compression = compression
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(3)...))
	last := FlowFiles(t, store.Dir)[2]
	rest = last + ".7.part.rest"
	Must(t, os.Rename(last, rest))
	Must(t, os.RemoveAll(last+".p7s"))
	return store.Dir, rest
}

func check(id *cms.Identity, path string) *audit.File {
	return Trusting(id).Check(path, path)
}

func mustSign(t *testing.T, id *cms.Identity, anchors []*x509.Certificate, paths ...string) {
	t.Helper()
	_, err := sign(id, anchors, paths...)
	Must(t, err)
}

func TestAVouchedFileVerifiesAndIsPartOfNoChain(t *testing.T) {
	id, newer := Identity(t, "probe"), Identity(t, "newer")
	for _, anchors := range [][]*x509.Certificate{nil, id.Chain} {
		dir, rest := quarantined(t, id, filewriter.None)
		content := Read(t, rest)
		mustSign(t, id, anchors, rest)
		mustSign(t, id, anchors, rest)
		EqualSlices(t, "content", Read(t, rest), content)
		mustSign(t, newer, anchors, rest)
		for _, signer := range []*cms.Identity{id, newer} {
			f := check(signer, rest)
			Equal(t, "status", f.Status, audit.OK)
			Equal(t, "signers", len(f.Signers), 1)
			Equal(t, "has a place or a tail", f.Chain != nil || f.Tail != nil, false)
			Equal(t, "chain", f.Vouched.ChainID, check(id, FlowFiles(t, dir)[0]).Chain.ID)
			Equal(t, "records", f.Vouched.Records, 1)
			Equal(t, "start", f.Vouched.Start.Unix(), Epoch.Add(2*time.Minute).Unix())
		}
		o := Trusting(id)
		o.Authorities = NewAuthority(t, "").Anchors
		_, text := Verify(t, o, rest)
		Contains(t, text, "an operator vouched for it, and it is part of no chain; 1 record", "warning ", "VERIFIED")
	}
}

func TestALaterSignerAmongOtherFilesRepeatsTheStatement(t *testing.T) {
	id, newer := Identity(t, "probe"), Identity(t, "newer")
	_, rest := quarantined(t, id, filewriter.None)
	mustSign(t, id, nil, rest)
	moved := filepath.Join(t.TempDir(), filepath.Base(rest))
	CopySigned(t, rest, moved)
	other, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	mustSign(t, newer, id.Chain, other, moved)
	DeepEqual(t, "under the new key", check(newer, moved).Vouched, check(id, rest).Vouched)
}

func TestOnlyDamageAtTheEndOfAVouchedFileIsExcused(t *testing.T) {
	id := Identity(t, "probe")
	for _, compression := range []filewriter.Compression{filewriter.None, filewriter.Gzip} {
		for what, c := range map[string]struct {
			edit func([]byte) []byte
			says string
		}{
			"cut":        {func(b []byte) []byte { return slices.Concat(b, b[:30]) }, "its last message is cut off"},
			"in between": {func(b []byte) []byte { return slices.Concat(b, b[:30], b) }, "DAMAGED"},
		} {
			_, rest := quarantined(t, id, compression)
			Must(t, os.WriteFile(rest, c.edit(Read(t, rest)), 0o600))
			mustSign(t, id, nil, rest)
			report, text := Verify(t, Trusting(id), rest)
			Contains(t, text, c.says)
			Equal(t, what+": verified", report.OK, what == "cut")
		}
	}
}

func TestRenamingMakesNoFileVouchedAndNoVouchedFileOrdinary(t *testing.T) {
	id := Identity(t, "probe")
	dir, rest := quarantined(t, id, filewriter.None)
	mustSign(t, id, nil, rest)
	unchained, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	sealed := FlowFiles(t, dir)[0]
	for to, from := range map[string]string{
		strings.TrimSuffix(rest, ".7.part.rest"):       rest,
		strings.Replace(rest, ".7.part", ".8.part", 1): rest,
		sealed + ".unsigned":                           sealed,
		unchained + ".7.part.rest":                     unchained,
	} {
		CopySigned(t, from, to)
		f := check(id, to)
		Equal(t, to+": status", f.Status, audit.Renamed)
		Equal(t, to+": has a place or is vouched", f.Chain != nil || f.Vouched != nil, false)
		_, err := sign(id, nil, to)
		Fails(t, err, "refused as renamed")
	}
}

func TestNothingIsVouchedForByAccident(t *testing.T) {
	id := Identity(t, "probe")
	for _, signer := range []*cms.Identity{id, nil} {
		dir, rest := quarantined(t, signer, filewriter.None)
		try := func(paths ...string) {
			t.Helper()
			for _, anchors := range [][]*x509.Certificate{id.Chain, nil} {
				_, _ = sign(id, anchors, paths...) // the other files may be signed
				Equal(t, "signatures of the quarantined file", len(Glob(t, dir, "*.rest.p7s")), 0)
			}
		}
		try(Glob(t, dir, "flows*")...)
		try(dir)
		try(dir, rest)
		for _, path := range slices.Concat(Glob(t, dir, "*.ipfix"), Glob(t, dir, "*.p7s")) {
			Must(t, os.Remove(path))
		}
		try(Glob(t, dir, "flows*")...)
		unsigned, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), nil)
		try(unsigned, rest)
		signed, err := sign(id, nil, rest, rest)
		Must(t, err)
		Equal(t, "files signed when it is named twice", signed, 1)
	}
}

// Without anchors any signer counts, so a writer's statement must not borrow the probe's signature on the same file.
func TestAStrangersStatementIsNotRepeated(t *testing.T) {
	id, stranger := Identity(t, "probe"), Identity(t, "stranger")
	other, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(1)...), id)
	renamed := other + ".unsigned"
	CopySigned(t, other, renamed)
	signature, err := cms.Parse(Read(t, renamed+".p7s"))
	Must(t, err)
	const statement = `flowprobe vouched: chain= name="flows.ipfix.unsigned"`
	der, err := signature.AddDescribingSigner(stranger, sha256.Sum256(Read(t, renamed)), time.Now(), statement)
	Must(t, err)
	Must(t, os.WriteFile(renamed+".p7s", der, 0o600))
	Equal(t, "status for the stranger", check(stranger, renamed).Status, audit.OK)
	for _, anchors := range [][]*x509.Certificate{nil, id.Chain} {
		_, err = sign(id, anchors, other, renamed)
		Fails(t, err, renamed)
		Equal(t, "status", check(id, renamed).Status, audit.Renamed)
	}
}

func TestTheRestOfARecoveredFileIsRefused(t *testing.T) {
	id := Identity(t, "probe")
	now := time.Now()
	session := func(exporter string) claims {
		c := claims{start: now, exported: now}
		c.head.Session = &manifest.Session{Transport: "tls", Exporter: netip.MustParseAddrPort(exporter)}
		return c
	}
	recovered := func(c claims) claims {
		c.tail.Recovered = true
		return c
	}
	for what, c := range map[string]struct {
		sealed, rest claims
		isRefused    bool
	}{
		"a meter's":               {recovered(sealedAt(now)), sealedAt(now), true},
		"a new file in its place": {sealedAt(now), sealedAt(now), false},
		"a collector's":           {recovered(session("192.0.2.1:1")), session("192.0.2.1:1"), true},
		"another session's":       {recovered(session("192.0.2.1:1")), session("192.0.2.1:2"), false},
	} {
		dir, sealed := handMadeChain(t, id, c.sealed)
		_, original := handMadeChain(t, id, c.rest)
		name := strings.Replace(filepath.Base(original[0]), "tls-", "open"+"-", 1)
		rest := filepath.Join(dir, name+".7.part.2.rest")
		Must(t, os.Rename(original[0], rest))
		signed, err := sign(id, nil, rest)
		Equal(t, what+": refused", signed == 0, c.isRefused)
		if c.isRefused {
			Fails(t, err, filepath.Base(sealed[0]), "would count twice")
		}
	}
}

func TestVouchingNamesWhatStopsIt(t *testing.T) {
	id := Identity(t, "probe")
	for cause, spoil := range map[string]func(dir, rest string) error{
		"not an IPFIX file": func(_, rest string) error { return os.WriteFile(rest, []byte("some notes"), 0o600) },
		"no valid chain id": func(dir, _ string) error { return os.WriteFile(dir+"/.chain.json", nil, 0o600) },
		"symbolic link": func(dir, rest string) error {
			return errors.Join(os.Rename(rest, dir+"/target"), os.Symlink("target", rest))
		},
		"refused as foreign": func(_, rest string) error {
			_, err := sign(Identity(t, "stranger"), nil, rest)
			return err
		},
	} {
		dir, rest := quarantined(t, id, filewriter.None)
		Must(t, spoil(dir, rest))
		_, err := sign(id, id.Chain, rest)
		Fails(t, err, cause)
	}
}
