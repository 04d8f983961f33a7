package archive

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// Leftover is what lies under the temporary names of a flow file.
type Leftover struct {
	Path string // the name that it was to get

	disk     osfile.Disk
	position uint64
	parts    []string // a crash during recovery leaves more than one
}

// Leftovers finds the unfinished files of a locked folder whose names have the
// given prefix, and removes other temporary files of ours.
func Leftovers(disk osfile.Disk, dir, prefix string) ([]Leftover, error) {
	names, err := disk.List(dir)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", dir, err)
	}
	found := leftoversIn(disk, dir, prefix, names)
	for _, name := range names {
		path := filepath.Join(dir, name)
		final, isPart := osfile.FinalName(name)
		owner, _ := strings.CutSuffix(final, filereader.SignatureSuffix)
		kind, _ := manifest.ParseName(owner)
		isMarks := strings.HasPrefix(name, "."+prefix+"-") && strings.HasSuffix(name, filewriter.CheckpointsSuffix)
		if isPart && (kind == prefix && owner != final || slices.Contains([]string{stateName, ledgerName, osfile.ReserveName}, final)) ||
			isMarks && !slices.ContainsFunc(found, func(l Leftover) bool { return filewriter.CheckpointsPath(l.Path) == path }) {
			_ = disk.Remove(path) // it is in nobody's way
		}
	}
	return found, nil
}

// leftoversIn returns them in the order of their positions.
func leftoversIn(disk osfile.Disk, dir, prefix string, names []string) (found []Leftover) {
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		kind, position := manifest.ParseName(final)
		if kind != prefix {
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

// finishedAs returns the part that is the whole file of a link, or nil.
func (l Leftover) finishedAs(link manifest.ChainLink) (*filewriter.Finished, error) {
	for _, part := range l.parts {
		if l.position != link.Position && !strings.HasPrefix(filepath.Base(l.Path), OpenPrefix) {
			break
		}
		done, digest := &filewriter.Finished{Disk: l.disk, Path: l.Path, Part: part}, sha256.New()
		err := osfile.With(l.disk, part, func(f osfile.File) (err error) {
			done.Size, err = io.Copy(digest, f)
			return err
		})
		if osfile.IsFault(err) {
			return nil, fmt.Errorf("read %s: %w", part, err)
		}
		digest.Sum(done.Digest[:0])
		if err == nil && hex.EncodeToString(done.Digest[:]) == link.SHA256 {
			return done, nil
		}
	}
	return nil, nil
}

// Clear ends a leftover whose file is sealed. A part that has more records than
// that is kept, unsigned; the others are removed.
func (l Leftover) Clear() error { return l.clearBeside(l.Path) }

// clearBeside is Clear for a file that lies elsewhere, perhaps among the parts.
func (l Leftover) clearBeside(path string) error {
	l.parts = slices.DeleteFunc(slices.Clone(l.parts), func(part string) bool { return part == path })
	sealed := filereader.Reader{OptionsOnly: true, WholeOnly: true, Tail: &manifest.Tail{}}
	_ = sealed.ReadFile(l.disk, path) // it then counts as empty
	all, err := l.Scan(nil, 0)
	if err == nil && all.Records > sealed.Tail.Records {
		err = setAside(l.disk, all.part, filereader.RestSuffix, "it has more than was vouched for, and recovered")
	}
	for _, part := range l.parts {
		if err == nil {
			err = osfile.Delete(l.disk, part)
		}
	}
	return l.removeMarks(err)
}

// setAside keeps each part that is not empty, and returns how many.
func (l Leftover) setAside(suffix, why string) (n uint64, err error) {
	for _, part := range l.parts {
		if info, _ := l.disk.Stat(part); info != nil && info.Mode().IsRegular() && info.Size() == 0 {
			slog.Warn("an unfinished file is empty, and is removed", "file", part)
			err = osfile.Delete(l.disk, part)
		} else if err = setAside(l.disk, part, suffix, why); err == nil {
			n++
		}
		if err != nil {
			break
		}
	}
	return n, l.removeMarks(err)
}

// removeMarks comes last, and only if all before it went well.
func (l Leftover) removeMarks(err error) error {
	if err == nil {
		_ = l.disk.Remove(filewriter.CheckpointsPath(l.Path)) // or else the next start does
	}
	return err
}

// setAside renames a file so that nothing takes it for a flow file of the chain.
func setAside(disk osfile.Disk, path, suffix, why string) error {
	aside := path + suffix
	err := disk.Rename(path, aside, false)
	for n := 2; errors.Is(err, fs.ErrExist); n++ {
		aside = fmt.Sprintf("%s.%d%s", path, n, suffix)
		err = disk.Rename(path, aside, false)
	}
	if err != nil {
		return fmt.Errorf("set aside %s: %w", path, err)
	}
	slog.Warn("a file is set aside, unsigned", "file", aside, "why", why)
	return nil
}
