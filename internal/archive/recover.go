package archive

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

var partPattern = regexp.MustCompile(`^(.*)\.\d+\.part$`)

// Leftover is a flow file that a crash left under a temporary name.
type Leftover struct {
	Path string // the name that it was to get
	// Parts are its temporary files. A crash during recovery leaves more than one.
	Parts []string
}

// Leftovers finds the unfinished files of a locked folder whose names have the
// given prefix, and removes other temporary files of ours.
func Leftovers(dir, prefix string) (found []Leftover, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		m := partPattern.FindStringSubmatch(e.Name())
		if m == nil || !e.Type().IsRegular() {
			continue
		}
		part, path := filepath.Join(dir, m[0]), filepath.Join(dir, m[1])
		name, isSignature := strings.CutSuffix(m[1], filereader.SignatureSuffix)
		switch kind, _ := manifest.ParseName(name); {
		case kind == prefix && (isSignature || osfile.Exists(path)) || name == stateName:
			err = errors.Join(err, os.Remove(part))
		case kind != prefix:
		case len(found) > 0 && found[len(found)-1].Path == path:
			found[len(found)-1].Parts = append(found[len(found)-1].Parts, part)
		default:
			found = append(found, Leftover{path, []string{part}})
		}
	}
	return found, err
}

// Remove deletes the temporary files.
func (l Leftover) Remove() {
	for _, part := range l.Parts {
		_ = os.Remove(part) // the next start tries again
	}
}

// recover seals what an earlier run left unfinished.
func (a *Archive) recover() error {
	if a.recovered {
		return nil
	}
	leftovers, err := Leftovers(a.cfg.Dir, prefix)
	for _, l := range leftovers {
		if err == nil {
			err = a.finish(l)
		}
	}
	a.recovered = err == nil
	return err
}

func (a *Archive) finish(l Leftover) error {
	name := filepath.Base(l.Path)
	_, position := manifest.ParseName(name)
	for _, part := range l.Parts {
		if position != a.state.Last.Position {
			break
		}
		if digest, err := filewriter.Digest(part); err == nil && hex.EncodeToString(digest[:]) == a.state.Last.SHA256 {
			if err := a.Seal(&filewriter.Finished{Path: l.Path, Part: part, Digest: digest}); err != nil {
				return err
			}
			l.Remove()
			return nil
		}
	}
	if err := os.Remove(l.Path + filereader.SignatureSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// If the state was lost or is another's, the file takes the next place all the same.
	renamed := strings.Replace(name, fmt.Sprintf("-%010d.", position), fmt.Sprintf("-%010d.", a.state.Last.Position+1), 1)
	done, _, err := Salvage(l, a.path(renamed), a.next(renamed), a.Retain(0))
	if err != nil {
		return err
	}
	if err := a.Seal(done); err != nil {
		return err
	}
	l.Remove()
	return nil
}
