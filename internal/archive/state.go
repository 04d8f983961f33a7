package archive

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"regexp"
	"slices"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// stateName is the file that lets a chain go on after its files were moved
// away, with any key and any release. Nobody vouches for it, so only its link is
// taken. A false link gains nothing: no file that verifies has it.
const stateName = manifest.StateName

type state struct {
	Format int `json:"flowprobe"`
	place
	RetainedFrom uint64 `json:"retainedFrom,omitempty"` // only early releases read it
}

func (a *Archive) saveState() error {
	text, err := json.Marshal(state{manifest.Format, a.facts.place, a.facts.RetainedFrom})
	if err != nil {
		return err
	}
	return osfile.Write(a.disk, a.path(stateName), append(text, '\n'), filewriter.Mode, true)
}

var placePattern = regexp.MustCompile(`^[0-9a-f]{32} ([1-9]\d{0,16}:[0-9a-f]{64})?$`)

func (p place) isValid() bool { return placePattern.MatchString(p.Chain + " " + p.Last.String()) }

// readState returns zero if there is no usable state.
func (a *Archive) readState() (place, error) {
	var s state
	text, err := osfile.Read(a.disk, a.path(stateName), 1<<12)
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	switch {
	case osfile.IsFault(err):
		return place{}, fmt.Errorf("read %s: %w", stateName, err)
	case s.Format > manifest.Format:
		return place{}, fmt.Errorf("a later release wrote it, in format %d", s.Format)
	case err == nil && s.isValid():
		return s.place, nil
	case !errors.Is(err, fs.ErrNotExist):
		slog.Warn("the chain's state is unreadable: taking it from the latest file", "file", a.path(stateName), "error", cmp.Or(err, errors.New("it holds no link")))
	}
	return place{}, nil
}

// resume finds the end of the chain, and what earlier runs have left to state.
func (a *Archive) resume(names []string) error {
	end, err := a.readState()
	if err != nil {
		return err
	}
	noted, hasJournal, err := a.journal.read(a.cfg.Signer().Secret())
	if err != nil {
		return err
	}
	a.facts.place = end
	if err := a.takeLatestFile(names, noted != nil && noted.place == end); err != nil {
		return err
	}
	agrees, err := a.agreesWith(noted, names)
	if agrees {
		a.facts = *noted
		a.facts.LossUnknown = noted.LossUnknown || noted.Running
		a.facts.Earlier, a.facts.Current = manifest.Join(noted.Earlier, noted.Current), nil
		return nil
	}
	if noted != nil && noted.Last.Position > a.facts.Last.Position {
		slog.Warn("the folder has gone back, as after a restore: the chain forks here", "dir", a.cfg.Dir, "was", noted.Last.String(), "is", a.facts.Last.String())
	}
	a.facts.LossUnknown = hasJournal || a.facts.Chain != ""
	if a.facts.Chain == "" {
		random := make([]byte, 12)
		_, _ = rand.Read(random) // it never fails
		a.facts.Chain = chainID(hex.EncodeToString(random))
	}
	return err
}

// chainID completes 24 digits with a check, which an early release's ids lack.
func chainID(random string) string {
	return fmt.Sprintf("%s%.4x", random, sha256.Sum256([]byte(random)))
}

// isEarlyChain reports whether a release without marks has begun a chain.
func isEarlyChain(id string) bool { return len(id) == 32 && id != chainID(id[:24]) }

// takeLatestFile lets a signed file stand in for a state that is missing, or
// older than the files. Only our own key's outranks a state that says otherwise.
func (a *Archive) takeLatestFile(names []string, stateIsVouched bool) error {
	checker, own := a.checker()
	known := a.facts.Last.Position
	for _, e := range slices.Backward(a.sealedFiles(names)) {
		if e.position < known || e.position == known && stateIsVouched {
			break
		}
		f := checker.Check(a.path(e.name), a.path(e.name))
		if osfile.IsFault(f.Err) {
			return fmt.Errorf("read %s: %w", e.name, f.Err)
		}
		if !isLink(f, e) || f.Chain.ID != cmp.Or(a.facts.Chain, f.Chain.ID) {
			continue
		}
		end, isOwn := place{f.Chain.ID, manifest.ChainLink{Position: e.position, SHA256: f.SHA256}}, own == "" || f.SignedBy(own) != nil
		if end.isValid() && (isOwn || e.position > known && !stateIsVouched || end == a.facts.place) {
			a.facts.place, a.facts.Marked = end, f.Checkpointed
			if isOwn && f.Tail != nil && !f.Unauthenticated {
				a.facts.Retention = f.Retention
			}
			break
		}
	}
	return nil
}

// isLink reports whether a file is as it was signed, and of the position that its name has.
func isLink(f *audit.File, e entry) bool {
	return (f.Status == audit.OK || f.Status == audit.Damaged) && f.Chain != nil && f.Chain.Position == e.position
}

// agreesWith reports whether the journal is about the end that the folder has,
// or about a file after it whose sealing was cut short.
func (a *Archive) agreesWith(noted *facts, names []string) (bool, error) {
	end := a.facts.place
	if noted == nil || noted.Chain != cmp.Or(end.Chain, noted.Chain) {
		return false, nil
	}
	if noted.Finished && noted.Last.Position == end.Last.Position+1 && noted.Previous == end.Last.SHA256 {
		for _, l := range slices.Concat(leftoversIn(a.disk, a.cfg.Dir, prefix, names), leftoversIn(a.disk, a.cfg.Dir, OpenPrefix, names)) {
			if done, err := l.finishedAs(noted.Last); done != nil || err != nil {
				return done != nil, err
			}
		}
	}
	return noted.Last == end.Last, nil
}

// sealedFiles returns the names that are like those of our files, in the order
// of their positions.
func (a *Archive) sealedFiles(names []string) (files []entry) {
	for _, name := range names {
		if kind, position := manifest.ParseName(name); a.isOfChain(kind) {
			files = append(files, entry{name: name, position: position})
		}
	}
	slices.SortStableFunc(files, byPosition)
	return files
}
