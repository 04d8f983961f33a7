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
	journalName = ".chain.journal"
	slotSize    = 4096
)

// facts are what one run tells the next.
type facts struct {
	Serial uint64 `json:"serial"`
	place
	// Finished says that Last is a file of our own making, which may not have its
	// name yet. Previous is then the digest before it.
	Finished bool   `json:"finished"`
	Previous string `json:"previous"`
	manifest.Retention
	// Marked says that the chain is past the releases whose open files had no marks.
	Marked  bool `json:"marked"`
	Running bool `json:"running"`

	// The rest is what no file up to Last has stated.
	LossUnknown bool             `json:"lossUnknown"`
	SetAside    uint64           `json:"setAside"`
	Earlier     *manifest.Period `json:"earlier"` // of runs that are over
	Current     *manifest.Period `json:"current"`
	Stored      int64            `json:"stored"` // the bytes of the open file that Earlier counts on
}

// place is the end of a chain.
type place struct {
	Chain string             `json:"chain"`
	Last  manifest.ChainLink `json:"last"`
}

// advance notes a finished file, which states everything but unstated.
func (f *facts) advance(link manifest.ChainLink, unstated *manifest.Period) {
	*f = facts{place: place{f.Chain, link}, Finished: true, Previous: f.Last.SHA256, Retention: f.Retention, Marked: f.Marked, Running: true, Current: unstated}
}

// authenticate returns a line that only the secret's holder can have made for that purpose.
func authenticate(secret []byte, purpose string, text []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(purpose + "\n"))
	mac.Write(text)
	return fmt.Appendf(nil, "%x %s\n", mac.Sum(nil)[:16], text)
}

// authentic undoes authenticate, or returns nil.
func authentic(secret []byte, purpose string, line []byte) []byte {
	_, text, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(" "))
	if !hmac.Equal(line, authenticate(secret, purpose, text)) {
		return nil
	}
	return text
}

// journal stores facts in two slots by turns, and in place: a torn write leaves
// the other slot, and a full disk needs no new block.
type journal struct {
	disk   osfile.Disk
	path   string
	file   osfile.File // nil until the first write
	isOurs bool        // what lies at path may be written to
	serial uint64      // of the last slot that is on disk
}

// read returns the latest facts that the secret vouches for, or nil, and
// whether there is a journal at all.
func (j *journal) read(secret []byte) (latest *facts, exists bool, err error) {
	content, err := osfile.Read(j.disk, j.path, 2*slotSize)
	if osfile.IsFault(err) {
		return nil, false, fmt.Errorf("read %s: %w", journalName, err)
	}
	for slot := range slices.Chunk(content, slotSize) {
		var f facts
		if json.Unmarshal(authentic(secret, journalName, bytes.TrimRight(slot, " ")), &f) == nil && f.Serial > j.serial {
			latest, j.serial, j.isOurs = &f, f.Serial, true
		}
	}
	return latest, !errors.Is(err, fs.ErrNotExist), nil
}

func (j *journal) write(f *facts, secret []byte) error {
	f.Serial = j.serial + 1
	text, err := json.Marshal(f)
	if err != nil {
		return err
	}
	slot := authenticate(secret, journalName, text) // facts have a bounded size, of about half a slot
	slot = append(slot, bytes.Repeat([]byte(" "), max(0, slotSize-len(slot)))...)
	if j.file == nil && j.isOurs {
		j.file, _ = j.disk.Open(j.path, os.O_RDWR, 0) // or else a new one is made
	}
	if j.file == nil || !j.isOurs {
		err = j.create(slot)
	} else if _, err = j.file.WriteAt(slot, int64(f.Serial%2)*slotSize); err == nil {
		err = j.file.Sync()
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", j.path, osfile.Cause(err))
	}
	j.serial = f.Serial
	return nil
}

// create fills both slots, to have their blocks.
func (j *journal) create(slot []byte) error {
	if err := j.reset(); err != nil {
		return err
	}
	_, err := j.file.WriteAt(bytes.Repeat(slot, 2), 0)
	err = cmp.Or(err, j.file.Sync(), j.disk.SyncDir(filepath.Dir(j.path)))
	j.isOurs = err == nil
	return err
}

// reset leaves an empty journal. What had the name may be a link to any file.
func (j *journal) reset() (err error) {
	j.close()
	if err = osfile.Delete(j.disk, j.path); err == nil {
		j.file, err = j.disk.Open(j.path, os.O_RDWR|os.O_CREATE|os.O_EXCL, filewriter.Mode)
	}
	return err
}

func (j *journal) isDisplaced() bool {
	if j.file == nil {
		return false
	}
	there, err := osfile.InPlace(j.disk, j.file)
	return !there && err == nil
}

func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // each write was synced
	}
	j.file, j.isOurs = nil, false
}
