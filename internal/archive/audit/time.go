package audit

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/timestamp"
)

// Proof is how far time-stamp tokens cover a chain.
type Proof struct {
	Last manifest.ChainLink `json:"last"` // the latest file that has a good token
	Path string             `json:"path"` // of that file
	At   time.Time          `json:"at"`   // the time of its token
	// LongestWait is the most time between the end of a file and the first token
	// that covers it. Until then, the key's holder could have rewritten it.
	LongestWait float64 `json:"longestWaitSeconds"`
}

// readToken parses the token of the file at path. It returns nil if there is none, or if c has no authorities.
func (c *Checker) readToken(path string) (*timestamp.Token, error) {
	if c.Authorities == nil {
		return nil, nil
	}
	reply, err := osfile.Read(osfile.OrSystem(c.Disk), path+filereader.TokenSuffix, cms.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return timestamp.Parse(reply)
}

// checkToken verifies token, and the times that f claims against it. token and err are
// the results of readToken, and sums are the digests of f.
func (c *Checker) checkToken(f *File, token *timestamp.Token, err error, sums cms.Sums) {
	if token != nil {
		err = token.Verify(sums, c.Authorities)
	}
	if err != nil {
		f.fail(statusOf(err), "its time-stamp token fails: "+err.Error())
	} else if token != nil {
		f.StampedAt = token.Time
		f.claimLimit = token.ClaimLimit()
		f.checkLatestClaim(f)
	}
}

// checkLatestClaim fails f if it claims a time after the token of stamped, which is f
// itself or a later file of its chain.
func (f *File) checkLatestClaim(stamped *File) {
	if !f.latestClaim.After(stamped.claimLimit) {
		return
	}
	token := "its token"
	if stamped != f {
		token = "the token of " + filepath.Base(stamped.Path)
	}
	claimed, proven := f.latestClaim.Format(time.RFC3339), stamped.StampedAt.Format(time.RFC3339)
	f.fail(Postdated, fmt.Sprintf("it claims %s, and %s proves that it existed at %s", claimed, token, proven))
}

// prove sets s.Proof, and checks each file against the earliest token that covers it. A
// token covers its own file, and the files before as far back as the links are unbroken.
func (s *Span) prove() {
	var stamped *File // has the earliest token that covers the file at hand
	for i, f := range slices.Backward(s.files) {
		if stamped != nil && s.files[i+1].Chain.Previous != f.SHA256 {
			stamped = nil
		}
		if !f.StampedAt.IsZero() && (stamped == nil || f.StampedAt.Before(stamped.StampedAt)) {
			stamped = f
		}
		if stamped == nil {
			continue
		}
		if s.Proof == nil {
			s.Proof = &Proof{Last: f.link(), Path: f.Path, At: f.StampedAt}
		}
		f.checkLatestClaim(stamped)
		_, end := f.coveredTime(time.Time{})
		wait := stamped.StampedAt.Sub(end).Round(time.Second)
		s.Proof.LongestWait = max(s.Proof.LongestWait, wait.Seconds())
	}
}

// checkProofs demands a good token for each chain, and for each file of no chain.
func (r *Report) checkProofs(_ *Checker) {
	const cause = "no time-stamp token proves when it was written"
	for _, s := range r.Chains {
		s.prove()
		if s.Proof == nil {
			r.addProblem(s.dir(), Missing, "chain "+s.ID+": "+cause)
		}
	}
	for _, f := range r.Files {
		if f.Status == OK && f.Chain == nil && f.StampedAt.IsZero() {
			f.fail(Missing, cause)
		}
	}
}
