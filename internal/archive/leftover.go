package archive

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// Leftover is a flow file that was not sealed, or not cleaned up after sealing. It lies
// under one or more temporary names, its parts.
type Leftover struct {
	Path string // the final name that the file was to get

	disk     osfile.Disk
	position uint64   // the number in its name
	parts    []string // paths; a crash during recovery leaves more than one
}

// Leftovers returns the unfinished files in dir whose names have the given prefix, in the
// order of their positions. It also removes stale temporary files: half-written
// signatures and bookkeeping files, and checkpoints without a flow file. The caller must
// hold the directory's lock, and have no file of that prefix open.
func Leftovers(disk osfile.Disk, dir, prefix string) ([]Leftover, error) {
	names, err := disk.List(dir)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", dir, err)
	}
	found := leftoversIn(disk, dir, prefix, names)
	for _, name := range names {
		path := filepath.Join(dir, name)
		isCheckpoints := strings.HasPrefix(name, "."+prefix+"-") &&
			strings.HasSuffix(name, filewriter.CheckpointsSuffix)
		needsIt := func(l Leftover) bool { return filewriter.CheckpointsPath(l.Path) == path }
		if isAuxiliaryPart(name, prefix) || isCheckpoints && !slices.ContainsFunc(found, needsIt) {
			_ = disk.Remove(path) // a stale file that stays does no harm
		}
	}
	return found, nil
}

// isAuxiliaryPart reports whether name is a temporary name of the state file, the
// retention index, the reserve, or the signature of a flow file with the given prefix.
func isAuxiliaryPart(name, prefix string) bool {
	final, isPart := osfile.FinalName(name)
	if !isPart {
		return false
	}
	if owner, isSignature := strings.CutSuffix(final, filereader.SignatureSuffix); isSignature {
		ownersPrefix, _ := manifest.ParseName(owner)
		return ownersPrefix == prefix
	}
	return final == stateFileName || final == indexName || final == osfile.ReserveName
}

// leftoversIn returns the leftovers with the given prefix among the sorted names of dir,
// in the order of their positions. It does not touch the disk.
func leftoversIn(disk osfile.Disk, dir, prefix string, names []string) (found []Leftover) {
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		namePrefix, position := manifest.ParseName(final)
		if namePrefix != prefix {
			continue
		}
		if path := filepath.Join(dir, final); len(found) == 0 || found[len(found)-1].Path != path {
			found = append(found, Leftover{Path: path, disk: disk, position: position})
		}
		last := &found[len(found)-1]
		last.parts = append(last.parts, filepath.Join(dir, name))
	}
	slices.SortStableFunc(found, func(a, b Leftover) int { return cmp.Compare(a.position, b.position) })
	return found
}

// finishedAs returns the part of l that has the digest of link, ready to be sealed, or
// nil if there is none. Only a disk fault is an error.
func (l Leftover) finishedAs(link manifest.ChainLink) (*filewriter.Finished, error) {
	// The number in the name of a collector's open file is not its position in the chain.
	if l.position != link.Position && !strings.HasPrefix(filepath.Base(l.Path), OpenPrefix) {
		return nil, nil
	}
	for _, part := range l.parts {
		finished := &filewriter.Finished{Disk: l.disk, Path: l.Path, Part: part}
		digest := sha256.New()
		err := osfile.With(l.disk, part, func(f osfile.File) (err error) {
			finished.Size, err = io.Copy(digest, f)
			return err
		})
		if osfile.IsFault(err) {
			return nil, fmt.Errorf("read %s: %w", part, err)
		}
		digest.Sum(finished.Digest[:0])
		if err == nil && hex.EncodeToString(finished.Digest[:]) == link.SHA256 {
			return finished, nil
		}
	}
	return nil, nil
}

// Clear removes the parts and checkpoints of a leftover whose file is sealed at l.Path.
// If the longest part has more records than the sealed file, it is quarantined instead,
// so that nothing readable is lost.
func (l Leftover) Clear() error { return l.clearFor(l.Path) }

// clearFor is Clear for a finished file at any path. If that is one of the parts, it stays.
func (l Leftover) clearFor(finishedPath string) error {
	l.parts = slices.DeleteFunc(slices.Clone(l.parts), func(part string) bool { return part == finishedPath })
	finished := filereader.Reader{OptionsOnly: true, WholeOnly: true, Tail: &manifest.Tail{}}
	_ = finished.ReadFile(l.disk, finishedPath) // an unreadable file counts as empty
	longest, err := l.Scan(nil, 0)
	if err != nil {
		return err
	}
	if longest.Records > finished.Tail.Records {
		if err := quarantine(l.disk, longest.part, filereader.RestSuffix, whyHasMoreRecords); err != nil {
			return err
		}
	}
	for _, part := range l.parts {
		if err := osfile.Delete(l.disk, part); err != nil {
			return err
		}
	}
	l.removeCheckpoints()
	return nil
}

// quarantine adds suffix to the name of each part, but removes empty parts. It returns
// how many parts it has quarantined, also with an error.
func (l Leftover) quarantine(suffix, why string) (count uint64, err error) {
	for _, part := range l.parts {
		if info, _ := l.disk.Stat(part); info != nil && info.Mode().IsRegular() && info.Size() == 0 {
			slog.Warn("an unfinished file is empty, and is removed", "file", part)
			err = osfile.Delete(l.disk, part)
		} else if err = quarantine(l.disk, part, suffix, why); err == nil {
			count++
		}
		if err != nil {
			return count, err
		}
	}
	l.removeCheckpoints()
	return count, nil
}

// removeCheckpoints must come after all parts are gone, since a part cannot be recovered without them.
func (l Leftover) removeCheckpoints() {
	_ = l.disk.Remove(filewriter.CheckpointsPath(l.Path)) // if they stay, the next start removes them
}
