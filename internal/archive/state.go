package archive

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"regexp"
	"slices"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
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
	RetainedFrom uint64 `json:"retainedFrom,omitempty"` // only release 546c46b reads it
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
	stated, err := a.readStateFile()
	if err != nil {
		return err
	}
	journaled, hasJournal, err := a.journal.read(a.cfg.Signer().Secret())
	if err != nil {
		return err
	}
	a.state.chainEnd = stated
	latest, err := a.adoptLatestFile(names, journaled != nil && journaled.chainEnd == stated)
	if err != nil {
		return err
	}
	if journaled.continues(a.state.chainEnd) {
		a.state = *journaled
		a.state.LossUnknown = journaled.LossUnknown || journaled.Running
		a.state.EarlierRuns = manifest.Join(journaled.EarlierRuns, journaled.ThisRun)
		a.state.ThisRun = nil
		a.resumeOpenFiles(names)
		return a.resumeSealing(names, stated)
	}
	if journaled != nil && journaled.Last.Position > a.state.Last.Position {
		slog.Warn("the folder has gone back, as after a restore: the chain forks here",
			"dir", a.cfg.Dir, "was", journaled.Last.String(), "is", a.state.Last.String())
	}
	if journaled == nil && a.state.Last.Position > 0 {
		a.warnOfOtherKey(latest, hasJournal)
	}
	a.state.LossUnknown = hasJournal || a.state.ChainID != ""
	if a.state.ChainID == "" {
		random := make([]byte, 16)
		_, _ = rand.Read(random) // it never fails
		a.state.ChainID = hex.EncodeToString(random)
	}
	a.resumeOpenFiles(names)
	return nil
}

// continues reports whether the journal's last file is the given end of the chain, or the
// file after it, whose sealing a crash cut short. s may be nil.
func (s *chainState) continues(end chainEnd) bool {
	if s == nil || end.ChainID != "" && s.ChainID != end.ChainID {
		return false
	}
	isOneAhead := s.LastIsOurs && s.Last.Position == end.Last.Position+1 && s.Previous == end.Last.SHA256
	return s.Last == end.Last || isOneAhead
}

// warnOfOtherKey warns if the probe's key is new to a chain whose journal it does not
// authenticate. latest is the chain's last file, or nil if that has been moved away. A
// service that has lost its state directory makes a new key without anyone's asking.
func (a *Archive) warnOfOtherKey(latest *audit.File, hasJournal bool) {
	_, ownKey := a.newChecker()
	isNew := hasJournal
	if latest != nil {
		isNew = latest.SignedBy(ownKey) == nil
	}
	if ownKey != "" && isNew {
		slog.Warn("the chain goes on under another key, so verifying it will need both certificates "+
			"(if that is not meant, stop, and give the earlier --key and --cert)", "dir", a.cfg.Dir)
	}
}

// adoptLatestFile takes the end of the chain from the latest file that verifies, for a
// state file that is missing or older than the files, and returns that file or nil. Only a
// file of the probe's own key outranks a state file that the journal confirms, or that has
// another digest for the same position; and only such a file's retention is believed.
func (a *Archive) adoptLatestFile(names []string, journalConfirmsEnd bool) (*audit.File, error) {
	checker, ownKey := a.newChecker()
	knownPosition := a.state.Last.Position
	for _, e := range slices.Backward(a.sealedFiles(names)) {
		if e.position < knownPosition || e.position == knownPosition && journalConfirmsEnd {
			break
		}
		path := a.path(e.name)
		if head, _ := filereader.ReadHead(a.disk, path); head != nil && head.Chain == nil && !head.ChainInTail {
			continue // a collector may have many unchained files, which are not worth reading
		}
		f := checker.Check(path, path)
		if osfile.IsFault(f.Err) {
			return nil, fmt.Errorf("read %s: %w", e.name, f.Err)
		}
		if !isSignedAt(f, e.position) || a.state.ChainID != "" && f.Chain.ID != a.state.ChainID {
			continue
		}
		end := chainEnd{ChainID: f.Chain.ID, Last: manifest.ChainLink{Position: e.position, SHA256: f.SHA256}}
		isOwn := ownKey == "" || f.SignedBy(ownKey) != nil
		extendsUnconfirmedEnd := e.position > knownPosition && !journalConfirmsEnd
		if end.isValid() && (isOwn || extendsUnconfirmedEnd || end == a.state.chainEnd) {
			a.state.chainEnd = end
			if isOwn && f.Tail != nil && !f.Unauthenticated {
				a.state.Retention = f.Retention
			}
			return f, nil
		}
	}
	return nil, nil
}

// isSignedAt reports whether f is as it was signed, and has the given position in a chain.
func isSignedAt(f *audit.File, position uint64) bool {
	isUnaltered := f.Status == audit.OK || f.Status == audit.Damaged
	return isUnaltered && f.Chain != nil && f.Chain.Position == position
}

// positionIn returns the number in a name that a file of this chain could have, and otherwise 0.
func (a *Archive) positionIn(name string) uint64 {
	if prefix, position := manifest.ParseName(name); a.isOwnPrefix(prefix) && manifest.IsChained(prefix) {
		return position
	}
	return 0
}

// sealedFiles picks the names that look like sealed files of this chain, and returns
// them in the order of their positions. It reads no file, so the entries have no size or time.
func (a *Archive) sealedFiles(names []string) (files []indexEntry) {
	for _, name := range names {
		if position := a.positionIn(name); position > 0 {
			files = append(files, indexEntry{name: name, position: position})
		}
	}
	slices.SortStableFunc(files, byPosition)
	return files
}
