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
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/timestamp"
)

// Status is the verdict on a file.
type Status string

// The verdicts. Scripts rely on these words.
const (
	OK         Status = "ok"
	Missing    Status = "missing"    // the chain or a signature shows that the file should be there
	Altered    Status = "altered"    // the file or its signature is not as it was signed
	Renamed    Status = "renamed"    // the file has another name than the signed one
	Repeated   Status = "repeated"   // another file has its place in the chain
	Foreign    Status = "foreign"    // its signer is not trusted, or it is not of its directory's chain
	Unsigned   Status = "unsigned"   // the file has no signature
	Damaged    Status = "damaged"    // the signature is good, but messages are broken
	Unreadable Status = "unreadable" // the file, its signature or its token cannot be opened or understood
	Postdated  Status = "postdated"  // the file claims a time later than a token that covers it
)

// File is the verdict on one file, and what the file says about itself. The JSON keys
// are released, so some differ from the names of their fields.
type File struct {
	Path   string `json:"path"`
	Status Status `json:"status"`
	Cause  string `json:"cause,omitempty"`
	SHA256 string `json:"sha256,omitempty"` // of the file as stored, in hex

	// The fields from here to Tail are set only if the signature is good, or the Checker
	// accepts its absence. The first three describe the earliest good signer.
	Signer             string          `json:"signer,omitempty"`
	SignedAt           time.Time       `json:"signedAt,omitzero"`
	CertificateExpired bool            `json:"certificateExpired,omitempty"`
	StampedAt          time.Time       `json:"stampedAt,omitzero"` // by the file's own token, if that was checked
	Chain              *manifest.Chain `json:"chain,omitempty"`    // from the head or the tail; it hides Tail.Chain
	Unauthenticated    bool            `json:"unvouched,omitempty"`
	// Vouched is set for a quarantined file that an operator has signed under its present name. Chain is then nil.
	Vouched *Vouched `json:"vouched,omitempty"`
	// Tail is nil if the file has none, so check it before using a promoted field.
	*manifest.Tail

	Signers       []Signer `json:"-"` // the good ones, the earliest first
	Size          int64    `json:"-"`
	SignatureSize int64    `json:"-"`
	Checkpointed  bool     `json:"-"` // as the head says
	Err           error    `json:"-"` // from reading the file, or from reading or verifying its signature

	trusted     bool      // the content is believed, so the fields above that come from it are set
	isCandidate bool      // the operator asks to vouch for it, so it needs no signature yet
	ofCollector bool      // the head names a transport session
	lacksOrigin bool      // it is of a collector's chain, and its head does not say which
	transport   string    // of that session
	lastExport  time.Time // the latest export time of a message
	latestClaim time.Time // the latest time that the file mentions
	// claimLimit is the ClaimLimit of the file's own token. No file that
	// the token covers may claim a later time.
	claimLimit time.Time
	// sharedCause is set if the file has failed for a reason that may hold for a whole archive. It is the hint that
	// Abridge gives for a run of such files, whose causes differ in their times.
	sharedCause string
}

// Signer is a good signer of a file.
type Signer struct {
	Key  string    // as cms.KeyOf names it
	Time time.Time // the signer's own claim; zero if it makes none

	subject    string    // of its certificate
	validUntil time.Time // as in cms.Verified
	expired    bool
}

// SignedBy returns the earliest signer with that key, or nil.
func (f *File) SignedBy(key string) *Signer {
	if i := slices.IndexFunc(f.Signers, func(s Signer) bool { return s.Key == key }); i >= 0 {
		return &f.Signers[i]
	}
	return nil
}

// fail sets the verdict, unless the file has failed already for more than mere damage.
func (f *File) fail(status Status, cause string) {
	if f.Status == OK || f.Status == Damaged {
		f.Status, f.Cause = status, cause
	}
}

// failLikeOthers is fail for a cause that Abridge may shorten a run of. hint is the same for all such files.
func (f *File) failLikeOthers(status Status, cause, hint string) {
	if f.Status == OK {
		f.sharedCause = hint
		f.fail(status, cause+" ("+hint+")")
	}
}

// Checker verifies single files. Several goroutines may use it at once. It must not be copied.
type Checker struct {
	Disk osfile.Disk // nil for the host's file system
	cms.Trust
	// Authorities are the anchors for time-stamp tokens. If there are none, tokens are not read.
	Authorities []*x509.Certificate
	// MaxTokenWait is how long a file may go without a token that covers it; 0 stands for DefaultMaxTokenWait.
	MaxTokenWait time.Duration
	// AcceptUnsigned takes a file that has no signature at its word, unless it is quarantined.
	AcceptUnsigned bool
	// BytesRead counts the bytes of all files so far. Any goroutine may read it to show progress.
	BytesRead atomic.Int64
}

// Check verifies the file that has, or is about to get, the name path, against the
// signature and token beside that name. The content is read from contentPath, which is
// path for a sealed file. It is read once, in constant memory. The result is never nil.
func (c *Checker) Check(path, contentPath string) *File {
	f := &File{Path: path, Status: OK}
	if path == "-" {
		f.fail(Unreadable, "standard input has no signature to verify")
		return f
	}
	err := osfile.With(osfile.OrSystem(c.Disk), contentPath, func(in osfile.File) error { return c.check(f, in) })
	if err != nil {
		return &File{Path: path, Status: Unreadable, Cause: err.Error(), Err: err}
	}
	return f
}

// check fills in f. It returns an error only if the content cannot be read.
func (c *Checker) check(f *File, in osfile.File) error {
	info, err := in.Stat()
	if err != nil {
		return err
	}
	// The signature and the token come first, since they say which digests are needed.
	signature, signatureErr := filereader.ReadSignature(osfile.OrSystem(c.Disk), f.Path)
	token, tokenErr := c.readToken(f.Path)
	digests := filereader.NewDigests(signature)
	if token != nil {
		digests.Add(token.Hash)
	}
	content, err := scan(io.TeeReader(osfile.Counting(in, &c.BytesRead), digests), isQuarantined(f.Path))
	if err != nil {
		return err
	}
	sums := digests.Sums()
	f.SHA256 = hex.EncodeToString(sums[crypto.SHA256])
	f.Size = info.Size()
	f.Err = signatureErr
	var signers []cms.Verified
	if f.Err == nil {
		f.SignatureSize = int64(signature.Size)
		signers, f.Err = signature.Verify(sums, c.Trust)
	}
	if c.judge(f, signers, content); f.trusted {
		c.checkToken(f, token, tokenErr, sums)
	}
	return nil
}

// judge decides how much of a file's content is believed, by f.Err, the good signers and the file's name.
func (c *Checker) judge(f *File, good []cms.Verified, content *scanned) {
	mayBeUnsigned := f.isCandidate || c.AcceptUnsigned && !isQuarantined(f.Path)
	isExcused := mayBeUnsigned && errors.Is(f.Err, filereader.ErrUnsigned)
	signers, stated := signersForName(filepath.Base(f.Path), good)
	f.setSigners(signersOf(signers))
	switch {
	case f.Err != nil && !isExcused:
		f.failSignature(content)
	case f.Err == nil && signers == nil:
		f.failMisnamed(good, content)
	case isQuarantined(f.Path) && content.isNotIPFIX:
		f.fail(Unreadable, filereader.ErrNotIPFIX.Error())
	case isQuarantined(f.Path):
		f.trustVouched(content, stated.chainID)
	default:
		f.trustContent(content)
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// signersOf keeps what a report needs of the good signers, without their certificates.
func signersOf(good []cms.Verified) (signers []Signer) {
	for _, v := range good {
		signers = append(signers, Signer{
			Key:        unique.Make(cms.KeyOf(v.Certificate)).Value(), // many files share a few keys
			Time:       v.Time,
			subject:    v.Certificate.Subject.String(),
			validUntil: v.ValidUntil,
			expired:    v.Expired,
		})
	}
	return signers
}

// setSigners records the good signers, which are given earliest first.
func (f *File) setSigners(signers []Signer) {
	f.Signers = signers
	if len(signers) > 0 {
		f.Signer = signers[0].subject
		f.SignedAt = signers[0].Time
		f.CertificateExpired = signers[0].expired
	}
}

// trustContent takes over what a file says, now that its signature is good or excused. It
// fails a file that has a later format, another name than the signed one, or damage.
func (f *File) trustContent(s *scanned) {
	f.trusted = true
	f.Tail = s.Tail
	f.lastExport = time.Unix(int64(s.lastExport), 0).UTC()
	f.latestClaim = later(f.lastExport, s.lastFlow)
	if s.Tail != nil {
		f.latestClaim = later(f.latestClaim, s.Tail.SealedAt)
		if s.Tail.Period != nil {
			f.latestClaim = later(f.latestClaim, s.Tail.Period.End)
		}
	}
	f.Chain = s.chain()
	if s.Head != nil {
		f.Checkpointed = s.Head.Checkpointed
		f.Unauthenticated = s.Head.Unauthenticated
		if s.Head.Session != nil {
			f.ofCollector = true
			f.lacksOrigin = s.Head.ChainInTail && s.Head.Origin == nil
			f.transport = s.Head.Session.Transport
		}
	}
	f.checkReadable(s.Format, s.damage)
	if f.Chain != nil && f.Chain.Name != filepath.Base(f.Path) {
		f.fail(Renamed, "it was signed as "+f.Chain.Name)
	}
}

// checkReadable fails a file that has a later format, or damage.
func (f *File) checkReadable(format int, damage *filereader.Damage) {
	if format > manifest.Format {
		f.fail(Unreadable, fmt.Sprintf("it has format %d, and this release knows up to %d", format, manifest.Format))
	} else if damage != nil {
		f.fail(Damaged, damage.Error())
	}
}

// statusOf returns the verdict for an error of a signature or a token. It is Altered only
// where a digest or a signature is wrong.
func statusOf(err error) Status {
	switch {
	case errors.Is(err, filereader.ErrUnsigned):
		return Unsigned
	case errors.Is(err, cms.ErrUntrusted):
		return Foreign
	case errors.Is(err, cms.ErrAltered), errors.Is(err, cms.ErrBadSignature), errors.Is(err, timestamp.ErrOtherContent):
		return Altered
	}
	return Unreadable
}

// failSignature fails f for f.Err. For an altered file, it adds what the content shows of the change.
func (f *File) failSignature(s *scanned) {
	status, cause := statusOf(f.Err), f.Err.Error()
	if status == Altered && s.isCutShort() {
		cause += ", and it is cut short"
	} else if status == Altered && s.damage != nil {
		cause += "; " + s.damage.Error()
	}
	f.fail(status, cause)
}
