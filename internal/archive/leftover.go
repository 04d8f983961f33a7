package archive

import (
	"cmp"
	"log/slog"
	"path/filepath"
	"slices"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// leftover is a flow file that was not sealed, or not cleaned up after sealing. It lies
// under one or more temporary names, its parts.
type leftover struct {
	disk      osfile.Disk
	path      string   // that the file was created for
	number    uint64   // in its name
	isChained bool     // its name is that of a file which was to join the chain
	parts     []string // paths; a crash during recovery leaves more than one
}

// leftovers returns the archive's leftovers among the sorted names of its directory, in the
// order of their numbers. It does not touch the disk.
func (a *Archive) leftovers(names []string) (found []*leftover) {
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		prefix, number := manifest.ParseName(final)
		if !a.isOwnPrefix(prefix) {
			continue
		}
		if path := a.path(final); len(found) == 0 || found[len(found)-1].path != path {
			isChained := prefix == manifest.ChainPrefix || prefix == openPrefix
			found = append(found, &leftover{disk: a.disk, path: path, number: number, isChained: isChained})
		}
		last := found[len(found)-1]
		last.parts = append(last.parts, a.path(name))
	}
	slices.SortStableFunc(found, func(a, b *leftover) int { return cmp.Compare(a.number, b.number) })
	return found
}

// clear durably removes the parts and checkpoints of l, whose records are in the finished
// file at keep; that may be one of the parts, or "" for no file. If the longest part has
// more records than that file, it is quarantined instead, so that nothing readable is lost.
func (a *Archive) clear(l *leftover, keep string) error {
	l.parts = slices.DeleteFunc(l.parts, func(part string) bool { return part == keep })
	finished := filereader.Reader{OptionsOnly: true, WholeOnly: true, Tail: &manifest.Tail{}}
	if err := finished.ReadFile(l.disk, keep); osfile.IsFault(err) { // an unreadable file counts as empty
		return err
	}
	longest, err := l.scan(nil, 0)
	if err != nil {
		return err
	}
	if longest.records > finished.Tail.Records {
		if err := quarantine(l.disk, longest.part, filereader.RestSuffix, whyHasMoreRecords); err != nil {
			return err
		}
		a.state.Quarantined++
	}
	for _, part := range l.parts {
		if err := osfile.Delete(l.disk, part); err != nil {
			return err
		}
	}
	l.removeCheckpoints()
	return l.disk.SyncDir(filepath.Dir(l.path))
}

// quarantine adds suffix to the name of each part, but removes empty parts. It returns
// how many parts it has quarantined, also with an error.
func (l *leftover) quarantine(suffix, why string) (count uint64, err error) {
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
func (l *leftover) removeCheckpoints() {
	_ = l.disk.Remove(filewriter.CheckpointsPath(l.path)) // if they stay, the next start removes them
}
