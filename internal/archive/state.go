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

const (
	// stateFileName is the file that lets a chain go on after its files were moved
	// away, with any key and any release. It is not authenticated, so only the chain's id
	// and last link are taken from it. A false link gains nothing: no file that verifies has it.
	stateFileName    = manifest.StateName
	maxStateFileSize = 4 << 10
)

// stateFile is the content of the state file.
type stateFile struct {
	Format int `json:"flowprobe"`
	chainEnd
	RetainedFrom uint64 `json:"retainedFrom,omitempty"` // only early releases read it
}

func (a *Archive) writeStateFile() error {
	content := stateFile{Format: manifest.Format, chainEnd: a.state.chainEnd, RetainedFrom: a.state.RetainedFrom}
	text, err := json.Marshal(content)
	if err != nil {
		return err
	}
	return osfile.Write(a.disk, a.path(stateFileName), append(text, '\n'), filewriter.Mode, true)
}

var chainEndPattern = regexp.MustCompile(`^[0-9a-f]{32} ([1-9]\d{0,16}:[0-9a-f]{64})?$`)

// isValid reports whether e has a well-formed id, and a whole link or none. A valid
// position has at most 17 digits, so the next positions still fit a file's name.
func (e chainEnd) isValid() bool {
	return chainEndPattern.MatchString(e.ChainID + " " + e.Last.String())
}

// readStateFile returns the end of the chain as the state file has it, or zero if that
// file is missing or malformed. It fails on a disk fault, and on a later format.
func (a *Archive) readStateFile() (chainEnd, error) {
	var content stateFile
	path := a.path(stateFileName)
	text, err := osfile.Read(a.disk, path, maxStateFileSize)
	if err == nil {
		err = json.Unmarshal(text, &content)
	}
	switch {
	case osfile.IsFault(err):
		return chainEnd{}, fmt.Errorf("read %s: %w", stateFileName, err)
	case content.Format > manifest.Format:
		return chainEnd{}, fmt.Errorf("a later release wrote it, in format %d", content.Format)
	case err == nil && content.isValid():
		return content.chainEnd, nil
	case !errors.Is(err, fs.ErrNotExist):
		cause := cmp.Or(err, errors.New("it holds no link"))
		slog.Warn("the chain's state is unreadable: taking it from the latest file", "file", path, "error", cause)
	}
	return chainEnd{}, nil
}

// resume sets a.state for a new run, given the names in the directory. The end of the
// chain comes from the state file and the latest signed file. If the journal agrees with
// them, it supplies what earlier runs left unreported; otherwise their loss is unknown.
// A directory without a chain gets a new id.
func (a *Archive) resume(names []string) error {
	end, err := a.readStateFile()
	if err != nil {
		return err
	}
	journaled, hasJournal, err := a.journal.read(a.cfg.Signer().Secret())
	if err != nil {
		return err
	}
	a.state.chainEnd = end
	journalConfirmsEnd := journaled != nil && journaled.chainEnd == end
	if err := a.adoptLatestFile(names, journalConfirmsEnd); err != nil {
		return err
	}
	agrees, err := a.agreesWithJournal(journaled, names)
	if agrees {
		a.state = *journaled
		a.state.LossUnknown = journaled.LossUnknown || journaled.Running
		a.state.EarlierRuns = manifest.Join(journaled.EarlierRuns, journaled.ThisRun)
		a.state.ThisRun = nil
		return nil
	}
	if journaled != nil && journaled.Last.Position > a.state.Last.Position {
		slog.Warn("the folder has gone back, as after a restore: the chain forks here",
			"dir", a.cfg.Dir, "was", journaled.Last.String(), "is", a.state.Last.String())
	}
	a.state.LossUnknown = hasJournal || a.state.ChainID != ""
	if a.state.ChainID == "" {
		random := make([]byte, chainIDRandomDigits/2)
		_, _ = rand.Read(random) // it never fails
		a.state.ChainID = withCheckDigits(hex.EncodeToString(random))
	}
	return err
}

// chainIDRandomDigits is how many of a chain id's 32 hex digits are random. The other 8 are check digits.
const chainIDRandomDigits = 24

// withCheckDigits completes a chain id: it appends the first 8 hex digits of the random digits' SHA-256.
func withCheckDigits(random string) string {
	return fmt.Sprintf("%s%.4x", random, sha256.Sum256([]byte(random)))
}

// isEarlyChain reports whether a chain was begun by an early release, which made no
// checkpoints. The ids of such chains lack the check digits.
func isEarlyChain(id string) bool {
	return len(id) == 32 && id != withCheckDigits(id[:chainIDRandomDigits])
}

// adoptLatestFile takes the end of the chain from the latest file that verifies, for a
// state file that is missing or older than the files. Only a file of the probe's own key
// outranks a state file that the journal confirms, or that has another digest for the
// same position; and only such a file's retention is believed.
func (a *Archive) adoptLatestFile(names []string, journalConfirmsEnd bool) error {
	checker, ownKey := a.newChecker()
	knownPosition := a.state.Last.Position
	for _, e := range slices.Backward(a.sealedFiles(names)) {
		if e.position < knownPosition || e.position == knownPosition && journalConfirmsEnd {
			break
		}
		f := checker.Check(a.path(e.name), a.path(e.name))
		if osfile.IsFault(f.Err) {
			return fmt.Errorf("read %s: %w", e.name, f.Err)
		}
		if !isSignedAt(f, e.position) || a.state.ChainID != "" && f.Chain.ID != a.state.ChainID {
			continue
		}
		end := chainEnd{ChainID: f.Chain.ID, Last: manifest.ChainLink{Position: e.position, SHA256: f.SHA256}}
		isOwn := ownKey == "" || f.SignedBy(ownKey) != nil
		extendsUnconfirmedEnd := e.position > knownPosition && !journalConfirmsEnd
		if end.isValid() && (isOwn || extendsUnconfirmedEnd || end == a.state.chainEnd) {
			a.state.chainEnd = end
			a.state.Checkpointed = f.Checkpointed
			if isOwn && f.Tail != nil && !f.Unauthenticated {
				a.state.Retention = f.Retention
			}
			break
		}
	}
	return nil
}

// isSignedAt reports whether f is as it was signed, and has the given position in a chain.
func isSignedAt(f *audit.File, position uint64) bool {
	isUnaltered := f.Status == audit.OK || f.Status == audit.Damaged
	return isUnaltered && f.Chain != nil && f.Chain.Position == position
}

// agreesWithJournal reports whether the journal's last file is the end of the chain in
// a.state, or the file after it, whose sealing a crash cut short. journaled may be nil.
func (a *Archive) agreesWithJournal(journaled *chainState, names []string) (bool, error) {
	end := a.state.chainEnd
	if journaled == nil || end.ChainID != "" && journaled.ChainID != end.ChainID {
		return false, nil
	}
	isOneAhead := journaled.Last.Position == end.Last.Position+1 && journaled.Previous == end.Last.SHA256
	if journaled.LastIsOurs && isOneAhead {
		ofMeter := leftoversIn(a.disk, a.cfg.Dir, manifest.ChainPrefix, names)
		ofCollector := leftoversIn(a.disk, a.cfg.Dir, OpenPrefix, names)
		for _, l := range slices.Concat(ofMeter, ofCollector) {
			if finished, err := l.finishedAs(journaled.Last); finished != nil || err != nil {
				return finished != nil, err
			}
		}
	}
	return journaled.Last == end.Last, nil
}

// sealedFiles picks the names that look like sealed files of this chain, and returns
// them in the order of their positions. It reads no file, so the entries have no size or time.
func (a *Archive) sealedFiles(names []string) (files []indexEntry) {
	for _, name := range names {
		if prefix, position := manifest.ParseName(name); a.isChainPrefix(prefix) {
			files = append(files, indexEntry{name: name, position: position})
		}
	}
	slices.SortStableFunc(files, byPosition)
	return files
}
