// Package audit verifies flow files: each against its signature, its checksums
// and its time-stamp token, and together as a chain.
package audit

import (
	"crypto"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"
	"unique"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/timestamp"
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
	Unreadable Status = "unreadable" // it, its signature or its token cannot be opened or understood
	Postdated  Status = "postdated"  // it claims a time later than a token that covers it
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
	StampedAt          time.Time       `json:"stampedAt,omitzero"`
	Chain              *manifest.Chain `json:"chain,omitempty"`
	Unauthenticated    bool            `json:"unvouched,omitempty"`
	*manifest.Tail

	Signers       []Signer `json:"-"` // the good ones, the earliest first
	Size          int64    `json:"-"`
	SignatureSize int64    `json:"-"`
	Checkpointed  bool     `json:"-"`
	Err           error    `json:"-"` // why it failed by itself

	believed, collected bool
	lastExport          time.Time
	claims              time.Time // the latest time in it
	stampedBy           time.Time // the latest that its token can mean
}

// Signer is one who has signed a file.
type Signer struct {
	Key  string // as cms.KeyOf names it
	Time time.Time
}

// SignedBy returns the first signer with that key, or nil.
func (f *File) SignedBy(key string) *Signer {
	if i := slices.IndexFunc(f.Signers, func(s Signer) bool { return s.Key == key }); i >= 0 {
		return &f.Signers[i]
	}
	return nil
}

// fail keeps the first thing that is found wrong, unless that was mere damage.
func (f *File) fail(status Status, cause string) {
	if f.Status == OK || f.Status == Damaged {
		f.Status, f.Cause = status, cause
	}
}

// Checker verifies single files. Several goroutines may use it.
type Checker struct {
	Disk osfile.Disk // nil for the host's
	cms.Trust
	// Authorities, if there are any, are what time-stamp tokens must lead to.
	Authorities []*x509.Certificate
	// Unsigned takes a file that has no signature at its word.
	Unsigned bool
	// BytesRead tells any goroutine how far the work is.
	BytesRead atomic.Int64
}

// Check verifies the file that has, or is about to get, the name path. It lies
// at content. It is read once, in flat memory.
func (c *Checker) Check(path, content string) *File {
	f := &File{Path: path, Status: OK}
	if path == "-" {
		f.fail(Unreadable, "standard input has no signature to verify")
	} else if err := osfile.With(osfile.OrSystem(c.Disk), content, func(in osfile.File) error { return c.check(f, in) }); err != nil {
		*f = File{Path: path, Status: Unreadable, Cause: err.Error(), Err: err}
	}
	return f
}

func (c *Checker) check(f *File, file osfile.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	signature, signatureErr := filereader.ReadSignature(osfile.OrSystem(c.Disk), f.Path)
	token, tokenErr := c.readToken(f.Path)
	digests := filereader.NewDigests(signature)
	if token != nil {
		digests.Add(token.Hash)
	}
	content, err := scan(io.TeeReader(osfile.Counting(file, &c.BytesRead), digests))
	if err != nil {
		return err
	}
	sums := digests.Sums()
	f.SHA256, f.Size, f.Err = hex.EncodeToString(sums[crypto.SHA256]), info.Size(), signatureErr
	var signers []cms.Verified
	if f.Err == nil {
		f.SignatureSize = int64(signature.Size)
		signers, f.Err = signature.Verify(sums, c.Trust)
	}
	if f.Err != nil && (!c.Unsigned || !errors.Is(f.Err, filereader.ErrUnsigned)) {
		f.failSignature(content)
		return nil
	}
	f.believe(content, signers)
	c.checkToken(f, token, tokenErr, sums)
	return nil
}

// scanned is what a file says, before anyone has vouched for it.
type scanned struct {
	filereader.Reader
	damage     *filereader.Damage // the first
	lastExport uint32
	lastFlow   time.Time
}

func scan(in io.Reader) (*scanned, error) {
	s := &scanned{Reader: filereader.Reader{OptionsOnly: true, WholeOnly: true}}
	s.OnDamage = func(d *filereader.Damage) {
		if s.damage == nil && d.Skipped > 0 {
			s.damage = d
		}
	}
	s.OnMessage = func(message []byte) { s.lastExport = max(s.lastExport, uint32(ipfix.Unsigned(message[4:8]))) }
	s.OnRecord = func(r *ipfix.Record) {
		if _, end, ok := filereader.WindowOf(r); ok {
			s.lastFlow = later(s.lastFlow, end)
		}
	}
	err := s.Read(in)
	if errors.Is(err, filereader.ErrNotIPFIX) { // any file can be signed
		_, err = io.Copy(io.Discard, in)
	}
	return s, err
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// believe takes over what a file says, now that its signature is good.
func (f *File) believe(s *scanned, signers []cms.Verified) {
	f.believed = true
	if signers != nil {
		f.Signer, f.SignedAt, f.CertificateExpired = signers[0].Certificate.Subject.String(), signers[0].Time, signers[0].Expired
	}
	for _, signer := range signers {
		f.Signers = append(f.Signers, Signer{unique.Make(cms.KeyOf(signer.Certificate)).Value(), signer.Time})
	}
	f.Tail, f.lastExport = s.Tail, time.Unix(int64(s.lastExport), 0).UTC()
	f.claims = later(f.lastExport, s.lastFlow)
	if s.Tail != nil {
		f.claims = later(f.claims, s.Tail.SealedAt)
	}
	if s.Tail != nil && s.Tail.Period != nil {
		f.claims = later(f.claims, s.Tail.Period.End)
	}
	if s.Head != nil {
		f.Chain, f.Checkpointed, f.Unauthenticated, f.collected = s.Head.Chain, s.Head.Checkpointed, s.Head.Unauthenticated, s.Head.Session != nil
	}
	if s.Head != nil && s.Head.ChainInTail && s.Tail != nil {
		f.Chain = s.Tail.Chain
	}
	switch {
	case s.Format > manifest.Format:
		f.fail(Unreadable, fmt.Sprintf("it has format %d, and this release knows up to %d", s.Format, manifest.Format))
	case f.Chain != nil && f.Chain.Name != filepath.Base(f.Path):
		f.fail(Renamed, "it was signed as "+f.Chain.Name)
	case s.damage != nil:
		f.fail(Damaged, s.damage.Error())
	}
}

// statusOf says "altered" only where a digest or a signature is wrong.
func statusOf(err error) Status {
	switch {
	case errors.Is(err, filereader.ErrUnsigned):
		return Unsigned
	case errors.Is(err, cms.ErrUntrusted):
		return Foreign
	case errors.Is(err, cms.ErrAltered) || errors.Is(err, cms.ErrBadSignature) || errors.Is(err, timestamp.ErrOtherContent):
		return Altered
	}
	return Unreadable
}

func (f *File) failSignature(s *scanned) {
	status, cause := statusOf(f.Err), f.Err.Error()
	switch {
	case status != Altered:
	case s.damage != nil && errors.Is(s.damage, filereader.ErrCut) || s.damage == nil && s.Head != nil && s.Tail == nil:
		cause += ", and it is cut short"
	case s.damage != nil:
		cause += "; " + s.damage.Error()
	}
	f.fail(status, cause)
}
