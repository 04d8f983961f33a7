package audit

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/timestamp"
)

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
