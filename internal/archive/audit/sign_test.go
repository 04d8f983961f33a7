package audit_test

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"flowprobe/internal/archive/audit"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

// sign runs audit.Sign, and returns how many files it has signed.
func sign(id *cms.Identity, anchors []*x509.Certificate, paths ...string) (signed int, err error) {
	err = audit.Sign(paths, id, anchors, func(*audit.File, int) { signed++ })
	return signed, err
}

func TestOnlyWhatVerifiesIsSigned(t *testing.T) {
	id := Identity(t, "probe") // all three have the same name
	newer := Identity(t, "probe")
	stranger := Identity(t, "probe")
	for what, c := range map[string]struct {
		tamper func(files []string)
		cause  string // of the refusal without anchors
		withCA int    // files that are signed with anchors
	}{
		"a stranger's last file": {func(f []string) {
			Tamper(t, f[2])
			Sign(t, f[2], stranger)
		}, "the signers differ", 2},
		"an unsigned last file": {func(f []string) {
			Tamper(t, f[2])
			Must(t, os.Remove(f[2]+".p7s"))
		}, "is unsigned", 2},
		"an edited file": {func(f []string) { Tamper(t, f[1]) }, "refused as altered", 2},
		"a hole":         {func(f []string) { RemoveSigned(t, f[1]) }, "position 2, between", 2},
		"a stranger on all files": {func(f []string) {
			_, err := sign(stranger, nil, f...)
			Must(t, err)
			Tamper(t, f[2])
			Sign(t, f[2], stranger)
		}, "the signers differ", 2},
		"a stranger's broken chain": {func(f []string) {
			Tamper(t, f[1])
			for _, path := range f {
				Sign(t, path, stranger)
			}
		}, "it is not the file that", 0},
	} {
		for _, signer := range []*cms.Identity{newer, id} {
			dir, files := Chain(t, id, 3)
			c.tamper(files)
			signed, err := sign(signer, nil, dir)
			Fails(t, err, c.cause, "nothing was signed")
			Equal(t, what+": signed without anchors", signed, 0)
			signed, err = sign(signer, id.Chain, dir)
			Fails(t, err, "refused as")
			Equal(t, what+": signed with anchors", signed, c.withCA)
			report, _ := Verify(t, Trusting(signer), dir)
			Equal(t, what+": verified", report.OK, false)
		}
	}
}

func TestAWholeChainIsSignedWhetherItWasOrNot(t *testing.T) {
	id, newer := Identity(t, "probe"), Identity(t, "auditor")
	for _, first := range []*cms.Identity{nil, id} {
		dir, _ := Chain(t, first, 3)
		signed, err := sign(newer, nil, Glob(t, dir, "flows*")...)
		Must(t, err)
		Equal(t, "signed", signed, 3)
		_, text := Verify(t, Trusting(newer), Glob(t, dir, "flows*")...)
		Contains(t, text, "VERIFIED: 3 files")
	}
}

func TestNothingIsSignedThroughALink(t *testing.T) {
	id, newer := Identity(t, "probe"), Identity(t, "newer")
	for _, suffix := range []string{"", ".p7s"} {
		dir, files := Chain(t, id, 2)
		elsewhere := filepath.Join(t.TempDir(), "elsewhere")
		Must(t, os.Rename(files[1]+suffix, elsewhere))
		Must(t, os.Symlink(elsewhere, files[1]+suffix))
		signed, err := sign(newer, id.Chain, dir)
		Fails(t, err, files[1], "it is a symbolic link")
		Equal(t, "files signed", signed, 1)
	}
}

func TestASignatureBelongsToTheOwnerOfItsFile(t *testing.T) {
	Root(t)
	_, files := Chain(t, Identity(t, "probe"), 1)
	Must(t, os.Chown(files[0], 1234, 5678))
	_, err := sign(Identity(t, "root"), nil, files...)
	Must(t, err)
	var info syscall.Stat_t
	Must(t, syscall.Stat(files[0]+".p7s", &info))
	Equal(t, "owner and group", [2]uint32{info.Uid, info.Gid}, [2]uint32{1234, 5678})
}
