package audit

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/timestamp"
)

const (
	// DefaultMaxTokenWait is how long a file may go without a token, unless the user says otherwise.
	DefaultMaxTokenWait = units.Day
	// maxExcusedPeriod is the most of a file's own period that does not count as waiting for its token. Without a
	// bound, a rewritten file could hide its age by claiming a period that lasts until today.
	maxExcusedPeriod = units.Day

	noToken = "no time-stamp token proves when it was written"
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

// proofChecker holds the files of a report against the tokens that cover them, or against the present if none does.
type proofChecker struct {
	*Report
	now     time.Time
	maxWait time.Duration
}

// checkProofs demands a good token for each chain, and for each file of no chain but those that were vouched for.
func (r *Report) checkProofs(c *Checker) {
	p := proofChecker{
		Report:  r,
		now:     later(c.Now, time.Now()), // a probe may have sealed files since the audit began
		maxWait: cmp.Or(c.MaxTokenWait, DefaultMaxTokenWait),
	}
	for _, s := range r.Chains {
		p.checkChain(s)
	}
	for _, f := range r.Files {
		switch {
		case f.Status != OK || f.Chain != nil:
		case f.StampedAt.IsZero() && f.Vouched != nil:
			r.addWarning(f.Path, "an operator vouched for it, and "+noToken)
		case f.StampedAt.IsZero():
			f.fail(Missing, noToken)
		default:
			p.warnOfLateTokens([]*File{f}, []time.Duration{p.checkCovered(f, f)})
		}
	}
}

// coveringTokens returns, for each file of s, the file with the earliest token that covers it, or nil. A token covers
// its own file, and the files before as far back as the links are unbroken.
func (s *Span) coveringTokens() []*File {
	covering := make([]*File, len(s.files))
	var stamped *File
	for i, f := range slices.Backward(s.files) {
		if stamped != nil && s.files[i+1].Chain.Previous != f.SHA256 {
			stamped = nil
		}
		if !f.StampedAt.IsZero() && (stamped == nil || f.StampedAt.Before(stamped.StampedAt)) {
			stamped = f
		}
		covering[i] = stamped
	}
	return covering
}

// checkChain sets s.Proof, and checks each file of s.
func (p proofChecker) checkChain(s *Span) {
	for _, f := range s.files {
		if !f.StampedAt.IsZero() {
			s.Proof = &Proof{Last: f.link(), Path: f.Path, At: f.StampedAt}
		}
	}
	if s.Proof == nil {
		p.addProblem(s.dir(), Missing, "chain "+s.ID+": "+noToken)
		return
	}
	waits := make([]time.Duration, len(s.files))
	var waiting []*File // no token covers them, and they claim to be recent
	for i, stamped := range s.coveringTokens() {
		f := s.files[i]
		if stamped != nil {
			waits[i] = p.checkCovered(f, stamped)
			s.Proof.LongestWait = max(s.Proof.LongestWait, waits[i].Seconds())
		} else if p.checkUncovered(f); f.Status == OK {
			waiting = append(waiting, f)
		}
	}
	p.warnOfLateTokens(s.files, waits)
	// A probe that was off for a while looks the same as a key's holder who gives rewritten files today's date.
	if waiting != nil && p.now.Sub(s.Proof.At) > p.maxWait {
		p.addWarning(waiting[0].Path, fmt.Sprintf(
			"no token covers %s, and the chain's last token is from %s: the key's holder could have written "+
				"anything since then", describeRun(waiting), formatTime(s.Proof.At)))
	}
}

// claimedTimes returns the start of the time that f accounts for, and the earliest time at which it claims to have
// been complete. The key's holder chooses all of these claims, so a fresh one excuses no old one. Either time is zero
// if the file does not say.
func (f *File) claimedTimes() (start, complete time.Time) {
	switch {
	case f.Chain != nil:
		start, complete = f.coveredTime(time.Time{})
	case f.Vouched != nil:
		complete = f.Vouched.End
	case f.Tail != nil && f.Period != nil:
		start, complete = f.Period.Start, f.Period.End
	case !f.ofCollector && f.lastExport.Unix() > 0:
		complete = f.lastExport
	}
	claims := []time.Time{f.SignedAt}
	if f.Tail != nil {
		claims = append(claims, f.SealedAt)
	}
	for _, claim := range claims {
		if !claim.IsZero() {
			complete = earlier(cmp.Or(complete, claim), claim)
		}
	}
	return start, complete
}

// checkCovered checks f against the token of stamped, and returns how long it has waited for that token.
func (p proofChecker) checkCovered(f, stamped *File) (wait time.Duration) {
	start, since := f.claimedTimes()
	if !start.IsZero() {
		since = earlier(since, start.Add(maxExcusedPeriod))
	}
	f.checkLatestClaim(stamped)
	p.checkSigners(f, stamped.StampedAt)
	return stamped.StampedAt.Sub(cmp.Or(since, stamped.StampedAt)).Round(time.Second)
}

// checkUncovered fails a file of a chain that no token covers, unless its token may still be on the way.
func (p proofChecker) checkUncovered(f *File) {
	switch _, complete := f.claimedTimes(); {
	case f.latestClaim.After(p.now.Add(timestamp.ClockAllowance)): // or else its wait would never begin
		f.failLikeOthers(Postdated, "no token covers it, and it claims "+formatTime(f.latestClaim),
			"that is in the future: is this host's clock right?")
	case p.now.Sub(complete) > p.maxWait:
		f.failLikeOthers(Missing, "no time-stamp token covers it, and it has waited since "+formatTime(complete),
			"--max-token-wait is "+units.Duration(p.maxWait).String())
	default:
		p.checkSigners(f, p.now)
	}
}

// checkSigners drops the signers of f whose certificates had expired before the file existed, whatever signing time
// they claim, and fails f if none is left. proven is the earliest time at which the file is known to have existed.
// That may be maxWait after an expiry, since a token comes after the signature. A certificate that was issued after
// the token is no fault: the token covers the file, and signers can be added to it later.
func (p proofChecker) checkSigners(f *File, proven time.Time) {
	if len(f.Signers) == 0 {
		return
	}
	var finished time.Time // by the file's own account; no honest signature is older
	if f.Tail != nil {
		finished = f.SealedAt
		if f.Period != nil {
			finished = later(finished, f.Period.End)
		}
	}
	hadExpired := func(s Signer) bool {
		return proven.Sub(s.validUntil) > p.maxWait || finished.Sub(s.validUntil) > timestamp.ClockAllowance
	}
	if left := slices.DeleteFunc(slices.Clone(f.Signers), hadExpired); len(left) > 0 {
		f.setSigners(left)
		return
	}
	last := slices.MaxFunc(f.Signers, func(a, b Signer) int { return a.validUntil.Compare(b.validUntil) })
	evidence := "nothing proves that the file existed before " + formatTime(proven)
	if finished.Sub(last.validUntil) > timestamp.ClockAllowance {
		evidence = "the file was not finished before " + formatTime(finished)
	}
	f.failLikeOthers(Foreign,
		fmt.Sprintf("the certificate of %q expired at %s, and %s", last.subject, formatTime(last.validUntil), evidence),
		"if you know the file to be genuine, `probe sign` adds a signer with a valid certificate")
}

// warnOfLateTokens adds one warning for each run of good files that have waited longer than the limit. That is no
// failure, since an outage or an old capture looks the same as files that were rewritten and stamped anew.
func (p proofChecker) warnOfLateTokens(files []*File, waits []time.Duration) {
	for first := 0; first < len(files); first++ {
		end := first
		for end < len(files) && files[end].Status == OK && waits[end] > p.maxWait {
			end++
		}
		if end > first {
			p.addWarning(files[first].Path, fmt.Sprintf(
				"%s waited up to %v for a token, which is over --max-token-wait: until then, the key's holder "+
					"could have rewritten the flows", describeRun(files[first:end]), slices.Max(waits[first:end])))
			first = end
		}
	}
}

// describeRun names files in a warning whose path is that of the first.
func describeRun(files []*File) string {
	if len(files) == 1 {
		return "this file"
	}
	return fmt.Sprintf("the %d files from this one to %s", len(files), files[len(files)-1].Path)
}
