package archive

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// journalName is also the purpose in the MAC of each slot.
	journalName = ".chain.journal"
	// A slot has minSlotSize bytes, and grows if a collector has too many open files for that.
	minSlotSize = 4 << 10
	maxSlotSize = 4 << 20
	// lineMACSize is how many bytes of the HMAC-SHA256 an authenticated line carries.
	lineMACSize = 16
)

// chainState is what one run tells the next, through the journal. The JSON keys are a
// released format, so some differ from the names of their fields.
type chainState struct {
	Serial uint64 `json:"serial"` // rises with each write, and tells which slot is the later
	chainEnd
	// LastIsOurs says that the probe itself has finished the file Last, so it may sign
	// that file, which may not have its name yet. Previous is then the digest of the file before.
	LastIsOurs bool   `json:"finished"`
	Previous   string `json:"previous"`
	manifest.Retention
	// OpenFiles is Archive.openFiles as of the last write, with the numbers listed under
	// their value. It is nil only in a journal of release a24f148.
	OpenFiles map[uint64][]uint64 `json:"openFiles"`
	// Running is true from the start of a run to its orderly end. A start that finds it true follows a crash.
	Running bool `json:"running"`

	// The remaining fields hold what no file up to Last has reported.
	LossUnknown bool             `json:"lossUnknown"`
	Quarantined uint64           `json:"setAside"` // files
	EarlierRuns *manifest.Period `json:"earlier"`  // the counters of runs that are over
	ThisRun     *manifest.Period `json:"current"`
	// OpenFileSize is how many bytes of the unsealed file EarlierRuns takes as stored; 0 if unknown.
	OpenFileSize int64 `json:"stored"`
}

// chainEnd identifies a chain and its last file. Last is zero while the chain has no file.
type chainEnd struct {
	ChainID string             `json:"chain"`
	Last    manifest.ChainLink `json:"last"`
}

// advance adds the file with this digest to the chain. That file has reported all that was unreported.
func (s *chainState) advance(digest string) {
	last := manifest.ChainLink{Position: s.Last.Position + 1, SHA256: digest}
	*s = chainState{
		chainEnd:   chainEnd{ChainID: s.ChainID, Last: last},
		LastIsOurs: true,
		Previous:   s.Last.SHA256,
		Retention:  s.Retention,
		Running:    true,
	}
}

// writeJournal stores a.state and a.openFiles durably. An archive without a chain has no journal.
func (a *Archive) writeJournal() error {
	if !a.hasChain {
		return nil
	}
	a.state.OpenFiles = map[uint64][]uint64{}
	for number, least := range a.openFiles {
		a.state.OpenFiles[least] = append(a.state.OpenFiles[least], number)
	}
	return a.journal.write(&a.state, a.cfg.Signer().Secret())
}

// authenticatedLine returns a MAC in hex, a space, text and a newline. The MAC also
// covers purpose, so that a line cannot be moved to a file of another kind.
func authenticatedLine(secret []byte, purpose string, text []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(purpose + "\n"))
	mac.Write(text)
	return fmt.Appendf(nil, "%x %s\n", mac.Sum(nil)[:lineMACSize], text)
}

// authenticText returns the text of a line that authenticatedLine made with this secret
// and purpose, and nil for any other line.
func authenticText(secret []byte, purpose string, line []byte) []byte {
	_, text, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(" "))
	if !hmac.Equal(line, authenticatedLine(secret, purpose, text)) {
		return nil
	}
	return text
}

// journal stores a chainState in two slots by turns, and in place: a torn write leaves
// the other slot intact, and a full disk needs no new block. Each slot is an
// authenticated line of JSON, padded with spaces.
type journal struct {
	disk osfile.Disk
	path string
	file osfile.File // nil until the first write
	// isOurs says that the file at path had an authentic slot, or that this run has made
	// it. Any other file is replaced and never written to, since it may be a hard link.
	isOurs   bool
	serial   uint64 // of the latest slot on disk
	secret   []byte // that authenticates it
	slotSize int    // in bytes
}

// read returns the latest state that secret authenticates, or nil, and whether anything
// has the journal's name. Only a disk fault is an error.
func (j *journal) read(secret []byte) (latest *chainState, exists bool, err error) {
	content, err := osfile.Read(j.disk, j.path, 2*maxSlotSize)
	if osfile.IsFault(err) {
		return nil, false, fmt.Errorf("read %s: %w", journalName, err)
	}
	slotSize := max(minSlotSize, len(content)/2)
	j.slotSize = minSlotSize
	for slot := range slices.Chunk(content, slotSize) {
		text := authenticText(secret, journalName, bytes.TrimRight(slot, " "))
		var state chainState
		if json.Unmarshal(text, &state) == nil && state.Serial > j.serial {
			latest = &state
			j.serial = state.Serial
			j.slotSize = slotSize
			j.isOurs = true
		}
	}
	return latest, !errors.Is(err, fs.ErrNotExist), nil
}

// write gives state the next serial, and stores it durably over the older slot.
func (j *journal) write(state *chainState, secret []byte) error {
	state.Serial = j.serial + 1
	text, err := json.Marshal(state)
	if err != nil {
		return err
	}
	slot := authenticatedLine(secret, journalName, text)
	isGrowing := len(slot) > j.slotSize
	for len(slot) > j.slotSize { // maxOpenFiles keeps it within maxSlotSize
		j.slotSize *= 2
	}
	slot = append(slot, bytes.Repeat([]byte(" "), j.slotSize-len(slot))...)
	if j.file == nil && j.isOurs {
		j.file, _ = j.disk.Open(j.path, os.O_RDWR, 0) // if it fails, create makes a new file
	}
	if isGrowing {
		j.close()
		err = osfile.Write(j.disk, j.path, bytes.Repeat(slot, 2), filewriter.Mode, true)
		j.isOurs = err == nil
	} else if j.file == nil || !j.isOurs {
		err = j.create(slot)
	} else if _, err = j.file.WriteAt(slot, int64(state.Serial%2)*int64(j.slotSize)); err == nil {
		err = j.file.Sync()
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", j.path, osfile.Cause(err))
	}
	j.serial = state.Serial
	j.secret = secret
	return nil
}

// create makes a new journal. It writes slot into both slots, so that the disk allocates their blocks now.
func (j *journal) create(slot []byte) error {
	if err := j.reset(); err != nil {
		return err
	}
	_, err := j.file.WriteAt(bytes.Repeat(slot, 2), 0)
	err = cmp.Or(err, j.file.Sync(), j.disk.SyncDir(filepath.Dir(j.path)))
	j.isOurs = err == nil
	return err
}

// reset replaces the journal by an empty file. It deletes and does not truncate, since
// what has the name may be a link to any other file.
func (j *journal) reset() (err error) {
	j.close()
	if err = osfile.Delete(j.disk, j.path); err == nil {
		j.file, err = j.disk.Open(j.path, os.O_RDWR|os.O_CREATE|os.O_EXCL, filewriter.Mode)
	}
	return err
}

// isDisplaced reports whether the open journal is known to have been moved, removed or replaced.
func (j *journal) isDisplaced() bool {
	if j.file == nil {
		return false
	}
	inPlace, err := osfile.InPlace(j.disk, j.file)
	return !inPlace && err == nil
}

// close closes the file. A later write creates a new one.
func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // each write was synced
	}
	j.file = nil
	j.isOurs = false
}
