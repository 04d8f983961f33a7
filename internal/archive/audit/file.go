// Package audit verifies flow files: each against its signature and its
// checksums, and together as a chain.
package audit

import (
	"crypto"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

// Status is the verdict on a file.
type Status string

// The verdicts. Scripts rely on these words.
const (
	OK         Status = "ok"
	Missing    Status = "missing"    // the chain or a signature shows that it should be there
	Altered    Status = "altered"    // it or its signature is not as it was signed
	Renamed    Status = "renamed"    // it has another name than the signed one
	Repeated   Status = "repeated"   // another file has its place in the chain
	Foreign    Status = "foreign"    // its signer is not trusted, or it is not of its folder's chain
	Unsigned   Status = "unsigned"   // it has no signature
	Damaged    Status = "damaged"    // the signature is good, but messages are broken
	Unreadable Status = "unreadable" // it cannot be opened, or is of a later format
)

// File is what is known of one file.
type File struct {
	Path   string `json:"path"`
	Status Status `json:"status"`
	Cause  string `json:"cause,omitempty"`
	SHA256 string `json:"sha256,omitempty"`

	// These are set only if the signature is good.
	Signer             string          `json:"signer,omitempty"`
	SignedAt           time.Time       `json:"signedAt,omitzero"`
	CertificateExpired bool            `json:"certificateExpired,omitempty"`
	Chain              *manifest.Chain `json:"chain,omitempty"`
	*manifest.Tail
}

// fail keeps the first thing that is found wrong.
func (f *File) fail(status Status, cause string) {
	if f.Status == OK {
		f.Status, f.Cause = status, cause
	}
}

func (o *Options) check(path string) *File {
	in, err := os.Open(path)
	if err != nil {
		return &File{Path: path, Status: Unreadable, Cause: osfile.Cause(err).Error()}
	}
	defer func() { _ = in.Close() }() // nothing was written
	return Check(path, osfile.Counting(in, &o.BytesRead), o.Anchors, o.Now)
}

// Check verifies a file that is open, trusting only anchors. It reads it once,
// in flat memory.
func Check(path string, in io.Reader, anchors []*x509.Certificate, now time.Time) *File {
	f := &File{Path: path, Status: OK}
	signature, signatureErr := filereader.ReadSignature(path)
	digests := filereader.NewDigests(signature)
	var damage *filereader.Damage
	r := filereader.Reader{OptionsOnly: true, WholeOnly: true, OnDamage: func(d *filereader.Damage) {
		if damage == nil && d.Skipped > 0 {
			damage = d
		}
	}}
	err := r.Read(io.TeeReader(in, digests))
	if errors.Is(err, filereader.ErrNotIPFIX) { // any file can be signed
		_, err = io.Copy(digests, in)
	}
	if err != nil {
		f.fail(Unreadable, osfile.Cause(err).Error())
		return f
	}
	sums := digests.Sums()
	f.SHA256 = hex.EncodeToString(sums[crypto.SHA256])
	var verified *cms.Verified
	err = signatureErr
	if err == nil {
		verified, err = signature.Verify(sums, anchors, now)
	}
	if err != nil {
		f.failSignature(err, damage, r.Head != nil && r.Tail == nil)
		return f
	}
	f.Signer, f.SignedAt, f.CertificateExpired = verified.Certificate.Subject.String(), verified.Time, verified.Expired
	f.Tail = r.Tail
	if r.Head != nil {
		f.Chain = r.Head.Chain
	}
	switch {
	case r.Format > manifest.Format:
		f.fail(Unreadable, fmt.Sprintf("it has format %d, and this release knows up to %d", r.Format, manifest.Format))
	case damage != nil:
		f.fail(Damaged, damage.Error())
	case f.Chain != nil && f.Chain.Name != filepath.Base(path):
		f.fail(Renamed, "it was signed as "+f.Chain.Name)
	}
	return f
}

func (f *File) failSignature(err error, damage *filereader.Damage, lacksTail bool) {
	status, cause := Altered, err.Error()
	switch {
	case errors.Is(err, filereader.ErrUnsigned):
		status = Unsigned
	case errors.Is(err, cms.ErrUntrusted):
		status = Foreign
	case errors.Is(err, fs.ErrPermission):
		status = Unreadable
	case damage != nil && errors.Is(damage, filereader.ErrCut) || damage == nil && lacksTail:
		cause += ", and it is cut short"
	case damage != nil:
		cause += "; " + damage.Error()
	}
	f.fail(status, cause)
}
