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

// clockAllowance is how far the probe's clock may be ahead of an authority's.
const clockAllowance = time.Minute

// Stretch is a time that no file covers, or that two do.
type Stretch struct {
	After uint64    `json:"after"` // the position of the file before it
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
}

// Proof is how far time-stamp tokens cover a chain.
type Proof struct {
	Last manifest.ChainLink `json:"last"`
	Path string             `json:"path"`
	At   time.Time          `json:"at"`
	// LongestWait is the most time between the end of a file and the first token
	// that covers it. Until then, the key's holder could have rewritten it.
	LongestWait float64 `json:"longestWaitSeconds"`
}

// covers returns the time that a file accounts for, after one that ended at
// before. A recovered file may have only whole seconds to show.
func (f *File) covers(before time.Time) (start, end time.Time) {
	if f.collected {
		return manifest.StartOf(f.Chain.Name), f.SealedAt
	} else if f.Tail != nil && f.Period != nil && !f.Recovered {
		return f.Period.Start, f.Period.End
	}
	start, end = manifest.StartOf(f.Chain.Name), f.lastExport
	if f.Tail != nil && f.Period != nil {
		start, end = f.Period.Start, later(f.Period.End, end)
	} else if before.Truncate(time.Second).Equal(start) {
		start = before
	}
	return start, later(start, end)
}

// joinPeriods finds the gaps and overlaps between the files of a span.
func (s *Span) joinPeriods() {
	for i, f := range s.files {
		start, end := f.covers(s.End)
		switch {
		case i == 0:
			s.Start = start
		case f.collected: // its sessions come and go, side by side
			s.Start = slices.MinFunc([]time.Time{s.Start, start}, time.Time.Compare)
		case start.After(s.End):
			s.Gaps = append(s.Gaps, Stretch{s.files[i-1].Chain.Position, s.End, start})
		case start.Before(s.End):
			s.Overlaps = append(s.Overlaps, Stretch{s.files[i-1].Chain.Position, start, s.End})
		}
		s.End = end
	}
}

// readToken returns nil if there is none, or none is asked for.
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

func (c *Checker) checkToken(f *File, token *timestamp.Token, err error, sums cms.Sums) {
	if token != nil {
		err = token.Verify(sums, c.Authorities)
	}
	if err != nil {
		f.fail(statusOf(err), "its time-stamp token fails: "+err.Error())
	} else if token != nil {
		f.StampedAt, f.stampedBy = token.Time, token.Time.Add(token.Accuracy+clockAllowance)
		f.checkClaims(f)
	}
}

// checkClaims holds a file against the token of one that covers it.
func (f *File) checkClaims(stamped *File) {
	if !f.claims.After(stamped.stampedBy) {
		return
	}
	token := "its token"
	if stamped != f {
		token = "the token of " + filepath.Base(stamped.Path)
	}
	f.fail(Postdated, fmt.Sprintf("it claims %s, and %s proves that it existed at %s", f.claims.Format(time.RFC3339), token, stamped.StampedAt.Format(time.RFC3339)))
}

// prove follows each token back through the links that it covers.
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
		f.checkClaims(stamped)
		_, end := f.covers(time.Time{})
		s.Proof.LongestWait = max(s.Proof.LongestWait, stamped.StampedAt.Sub(end).Round(time.Second).Seconds())
	}
}

// checkProofs fails where tokens were asked for, and none proves anything.
func (r *Report) checkProofs() {
	const cause = "no time-stamp token proves when it was written"
	for _, s := range r.Chains {
		s.prove()
		if s.Proof == nil {
			r.add(s.dir(), Missing, "chain "+s.ID+": "+cause)
		}
	}
	for _, f := range r.Files {
		if f.Status == OK && f.Chain == nil && f.StampedAt.IsZero() {
			f.fail(Missing, cause)
		}
	}
}
