package audit

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/signing/cms"
)

// Vouched describes a quarantined file that an operator has vouched for with `probe sign`.
type Vouched struct {
	ChainID string `json:"chain,omitempty"` // of the directory in which it was signed; empty if that had no chain
	// Records counts the flow records that can be read. Start and End bound their times, if they have any.
	Records uint64    `json:"records"`
	Start   time.Time `json:"start,omitzero"`
	End     time.Time `json:"end,omitzero"`
	// CutOff says that the file does not end with a whole message, and SkippedBytes how much of its end is unreadable.
	CutOff       bool  `json:"cutOff,omitempty"`
	SkippedBytes int64 `json:"skippedBytes,omitempty"`
}

// String says what the file holds.
func (v *Vouched) String() string {
	text := units.Counted(v.Records, "record")
	if !v.Start.IsZero() {
		text += " from " + formatTime(v.Start.UTC()) + " to " + formatTime(v.End.UTC())
	}
	if v.CutOff {
		text += "; its last message is cut off, with " + units.Counted(uint64(v.SkippedBytes), "byte") + " skipped"
	}
	return text
}

// isQuarantined reports whether a name is one that the probe gives to a file which it will not sign.
func isQuarantined(name string) bool {
	return strings.HasSuffix(name, filereader.RestSuffix) || strings.HasSuffix(name, filereader.QuarantineSuffix)
}

// statement is what a signer who vouches for a file puts into the signed contentHints attribute.
type statement struct {
	name    string // the file's base name
	chainID string
}

const statementPrefix = "flowprobe vouched: "

// String returns the text of the attribute, which later releases must go on reading.
func (s statement) String() string {
	return statementPrefix + "chain=" + s.chainID + " name=" + strconv.QuoteToASCII(s.name)
}

// parseStatement reads a signer's description of a file. ok is false unless the signer meant to vouch. A malformed
// statement names no file, and so fits none.
func parseStatement(description string) (s statement, ok bool) {
	text, ok := strings.CutPrefix(description, statementPrefix)
	chainID, quoted, _ := strings.Cut(strings.TrimPrefix(text, "chain="), " name=")
	name, _ := strconv.Unquote(quoted) // it is empty after an error
	if s = (statement{name, chainID}); s.String() != description {
		return statement{}, ok
	}
	return s, true
}

// signersForName returns those of the good signers whose signature holds under the file's name, and what they have
// stated. For a quarantined name, they have vouched for it; for any other, they have not vouched at all. So a writer
// can neither turn a sealed file into a vouched one by renaming it, nor the other way round.
func signersForName(name string, good []cms.Verified) (fitting []cms.Verified, stated statement) {
	for _, signer := range good {
		s, hasVouched := parseStatement(signer.Description())
		if hasVouched != isQuarantined(name) || hasVouched && s.name != name {
			continue
		}
		if fitting == nil || s == stated {
			fitting, stated = append(fitting, signer), s
		}
	}
	return fitting, stated
}

// failMisnamed fails a file whose good signers all meant another name.
func (f *File) failMisnamed(good []cms.Verified, content *scanned) {
	isVouching := func(v cms.Verified) bool { return strings.HasPrefix(v.Description(), statementPrefix) }
	if i := slices.IndexFunc(good, isVouching); i >= 0 {
		s, _ := parseStatement(good[i].Description())
		f.fail(Renamed, fmt.Sprintf("an operator vouched for it as %q", s.name))
	} else if chain := content.chain(); chain != nil {
		f.fail(Renamed, "it was signed as "+chain.Name)
	} else {
		f.fail(Renamed, "it has the name of a quarantined file, and its signer did not vouch for it under that name")
	}
}

// trustVouched takes over the records of a vouched file. What the file says of its place in a chain, of retention
// and of losses is not believed: anyone may have written it, and the operator has seen only the records.
func (f *File) trustVouched(s *scanned, chainID string) {
	f.trusted = true
	f.ofCollector = s.Head != nil && s.Head.Session != nil
	f.latestClaim = s.flows.End
	f.Vouched = new(s.flows)
	f.Vouched.ChainID = chainID
	damage := s.damage
	if damage != nil && !s.goesOnAfterDamage {
		f.Vouched.CutOff, f.Vouched.SkippedBytes = true, s.skipped
		damage = nil
	}
	f.checkReadable(s.Format, damage)
}

// statement returns what the signers of f have stated, or "" if it is no vouched file.
func (f *File) statement() string {
	if f.Vouched == nil {
		return ""
	}
	return statement{filepath.Base(f.Path), f.Vouched.ChainID}.String()
}
