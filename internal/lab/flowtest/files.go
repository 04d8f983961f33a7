package flowtest

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

// FlowFiles returns the flow files of a directory in order of name, without their signatures and time-stamp tokens.
func FlowFiles(t *testing.T, dir string) []string {
	return slices.DeleteFunc(Glob(t, dir, "*.ipfix*"), func(name string) bool {
		_, isSidecar := filereader.Owner(name)
		return isSidecar
	})
}

// Tamper changes an uncompressed file of test traffic: it replaces the address 192.0.2.1 by 192.0.2.66. The test
// fails if the file lacks that address.
func Tamper(t *testing.T, path string) {
	t.Helper()
	content := Read(t, path)
	edited := bytes.ReplaceAll(content, []byte{192, 0, 2, 1}, []byte{192, 0, 2, 66})
	if bytes.Equal(content, edited) {
		t.Errorf("edit %s: its %d bytes do not contain the address 192.0.2.1", path, len(content))
	}
	Must(t, os.WriteFile(path, edited, 0o600))
}

// CopyDirectory copies dir to a temporary directory, and returns the copy. A copy of a directory that is being
// written is what a kill at that moment would leave.
func CopyDirectory(t *testing.T, dir string) string {
	t.Helper()
	to := t.TempDir()
	Must(t, os.CopyFS(to, os.DirFS(dir)))
	return to
}

// MoveSigned moves a file and its signature.
func MoveSigned(t *testing.T, from, to string) {
	Must(t, errors.Join(os.Rename(from, to), os.Rename(from+".p7s", to+".p7s")))
}

// RemoveSigned removes a file and its signature.
func RemoveSigned(t *testing.T, path string) {
	Must(t, errors.Join(os.Remove(path), os.Remove(path+".p7s")))
}

// CopySigned copies a file and its signature.
func CopySigned(t *testing.T, from, to string) {
	Must(t, os.WriteFile(to, Read(t, from), 0o600))
	Must(t, os.WriteFile(to+".p7s", Read(t, from+".p7s"), 0o600))
}

// Glob returns the paths in dir that match pattern, in order of name.
func Glob(t testing.TB, dir, pattern string) []string {
	matches, err := filepath.Glob(filepath.Join(dir, pattern))
	Must(t, err)
	return matches
}

// Identity returns a new key, with a self-signed certificate whose common name is name.
func Identity(t testing.TB, name string) *cms.Identity {
	t.Helper()
	spec := identity.Spec{
		KeyPath:  filepath.Join(t.TempDir(), "key"),
		CertPath: filepath.Join(t.TempDir(), "crt"),
		Name:     name,
		Lifetime: identity.DefaultLifetime,
	}
	Must(t, identity.Generate(spec, time.Now()))
	id, err := identity.Load(spec.KeyPath, spec.CertPath, time.Now())
	Must(t, err)
	return id
}

// Signer returns a function that always returns id, for configurations that look up the signer for each file.
func Signer(id *cms.Identity) func() *cms.Identity { return func() *cms.Identity { return id } }

// Sign writes a signature by id to path.p7s, replacing any that is there.
func Sign(t *testing.T, path string, id *cms.Identity) {
	t.Helper()
	SignAt(t, path, id, time.Now())
}

// SignAt is Sign with a given signing time.
func SignAt(t *testing.T, path string, id *cms.Identity, at time.Time) {
	t.Helper()
	signature, err := cms.Sign(id, sha256.Sum256(Read(t, path)), at)
	Must(t, errors.Join(err, os.WriteFile(path+".p7s", signature, 0o600)))
}

// Trusting returns the options of an audit that trusts these identities.
func Trusting(ids ...*cms.Identity) *audit.Options {
	o := &audit.Options{}
	for _, id := range ids {
		o.Anchors = append(o.Anchors, id.Chain...)
	}
	return o
}

// Verify audits files and directories, and returns the report and its text without colour. If o.Now is zero, it sets
// it to the present.
func Verify(t *testing.T, o *audit.Options, paths ...string) (*audit.Report, string) {
	t.Helper()
	if o.Now.IsZero() {
		o.Now = time.Now()
	}
	report, err := audit.Run(paths, o)
	Must(t, err)
	var text strings.Builder
	out := bufio.NewWriter(&text)
	report.Print(out, o, func(_ int, word string) string { return word })
	Must(t, out.Flush())
	return report, text.String()
}
