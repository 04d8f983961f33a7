// Package filereader finds and reads IPFIX files (RFC 5655), and their signatures. List
// expands the paths that a user gives, a Reader passes on the records of one file and
// skips what is damaged, and a Peeker finds a file's time window without reading it all.
package filereader

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// The suffixes of the files that lie beside flow files.
const (
	SignatureSuffix = ".p7s"
	TokenSuffix     = ".tsr"
	// RestSuffix is added to the open file of a crashed run, if not all of it could be authenticated.
	RestSuffix = ".rest"
	// QuarantineSuffix is added to a file that had a name which the probe needed, or
	// that looked unfinished although no crash can have left it.
	QuarantineSuffix = ".unsigned"
)

// IsFlowFile reports whether a name is that of an IPFIX file, compressed or not.
func IsFlowFile(name string) bool {
	return strings.HasSuffix(strings.TrimSuffix(strings.TrimSuffix(name, ".gz"), ".bz2"), ".ipfix")
}

// Owner returns the name of the file that a signature or a time-stamp token belongs to.
// For any other name, it returns that name and false.
func Owner(name string) (owner string, ok bool) {
	if owner, ok = strings.CutSuffix(name, SignatureSuffix); ok {
		return owner, true
	}
	return strings.CutSuffix(name, TokenSuffix)
}

// IsUnsealed reports whether a name is that of an unfinished or quarantined file.
func IsUnsealed(name string) bool {
	extension := filepath.Ext(name)
	return extension == osfile.PartSuffix || extension == RestSuffix || extension == QuarantineSuffix
}

// Listing is the files that the paths on a command line stand for.
type Listing struct {
	// Files are the flow files of the directories, and the files that were named.
	Files []string
	// Others are the directories' other files, and the signatures, tokens and unsealed
	// files that a wildcard has matched. They are in no order.
	Others []string
	// Roots maps each directory that was listed to the given path that led there.
	Roots map[string]string

	// wildcard says that the shell has probably expanded a pattern: a signature or a token
	// is among the paths, and people do not name those.
	wildcard bool
}

// List replaces each directory among paths by the files in and below it, in the order of
// their names. A signature or a token stands for its file. A wildcard that has matched
// all files of a meter's directory stands for the files that are there now, since a probe
// may have sealed and deleted some meanwhile. It is an error if no file is found.
func List(paths []string) (*Listing, error) {
	l := &Listing{Roots: map[string]string{}}
	named := map[string]bool{}
	for _, path := range paths {
		_, hasOwner := Owner(path)
		named[filepath.Clean(path)] = true
		l.wildcard = l.wildcard || hasOwner
	}
	whole := l.wholeDirectories(named)
	for _, path := range paths {
		if err := l.add(path, named, whole); err != nil {
			return nil, err
		}
	}
	if len(l.Files) == 0 && len(paths) > 0 {
		return nil, fmt.Errorf("read %s: it is no flow file, and belongs to none that is there", paths[0])
	}
	return l, nil
}

// add lists one of the given paths. named has all of them, cleaned, and whole is the result of wholeDirectories.
func (l *Listing) add(path string, named, whole map[string]bool) error {
	owner, hasOwner := Owner(path)
	dir := filepath.Dir(path)
	filesBefore := len(l.Files)
	switch info, err := os.Stat(path); {
	case path != "-" && err == nil && info.IsDir():
		if err := l.walk(filepath.Clean(path), path, true); err != nil {
			return err
		}
		if len(l.Files) == filesBefore && !l.wildcard {
			return fmt.Errorf("read %s: it holds no flow files", path)
		}
	case whole[dir] && (IsFlowFile(path) || hasOwner || IsUnsealed(path)):
		if l.Roots[dir] == "" {
			return l.walk(dir, dir, false)
		}
	case hasOwner && !named[filepath.Clean(owner)] && osfile.Exists(owner):
		l.Files = append(l.Files, owner)
		named[filepath.Clean(owner)] = true
	case hasOwner || l.wildcard && IsUnsealed(path):
		l.Others = append(l.Others, path)
	default:
		l.Files = append(l.Files, path) // whoever opens it reports any error
	}
	return nil
}

// wholeDirectories tells, for each meter's directory among the named paths, whether a
// wildcard has matched all its flow files. Files from the position of a matched open file
// on need not be named, since they were sealed after the shell had looked.
func (l *Listing) wholeDirectories(named map[string]bool) map[string]bool {
	whole := map[string]bool{}
	openAt := map[string]uint64{} // by directory, the highest position of a matched open file
	for path := range named {
		final, isPart := osfile.FinalName(path)
		prefix, position := manifest.ParseName(filepath.Base(cmp.Or(final, path)))
		if l.wildcard && prefix == manifest.ChainPrefix {
			dir := filepath.Dir(path)
			whole[dir] = true
			if isPart {
				openAt[dir] = max(openAt[dir], position)
			}
		}
	}
	for dir := range whole {
		names, err := osfile.System{}.List(dir)
		isLeftOut := func(name string) bool {
			_, position := manifest.ParseName(name)
			isSealedSince := openAt[dir] > 0 && position >= openAt[dir]
			return IsFlowFile(name) && !named[filepath.Join(dir, name)] && !isSealedSince
		}
		whole[dir] = err == nil && !slices.ContainsFunc(names, isLeftOut)
	}
	return whole
}

// lostAndFound is the directory that only root can read, at the top of many file systems.
const lostAndFound = "lost+found"

// walk lists dir, to which the given path root has led. It fails only if dir itself cannot be read. A subdirectory
// that cannot be read is listed as a file, unless it is lostAndFound.
func (l *Listing) walk(dir, root string, recursive bool) error {
	d, err := os.Open(dir)
	var entries []fs.DirEntry
	if err == nil {
		entries, err = d.ReadDir(0)
		_ = d.Close() // nothing was written
	}
	if err != nil {
		return fmt.Errorf("read %s: %w", dir, osfile.Cause(err))
	}
	l.Roots[dir] = root
	prefix := strings.TrimSuffix(filepath.Join(dir, "x"), "x") // what Join would put before each name
	var names []string                                         // of flow files, and of directories with a slash added
	for _, e := range entries {
		switch name := e.Name(); {
		case e.IsDir() && !recursive:
		case e.IsDir():
			names = append(names, name+"/")
		case IsFlowFile(name):
			names = append(names, name)
		default:
			l.Others = append(l.Others, prefix+name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		if subdir, isDir := strings.CutSuffix(name, "/"); !isDir {
			l.Files = append(l.Files, prefix+name)
		} else if err := l.walk(prefix+subdir, root, true); err != nil && subdir != lostAndFound {
			// Whoever opens it reports the error, and still reads the other files.
			l.Files = append(l.Files, prefix+subdir)
		}
	}
	return nil
}

// Found reports whether a flow file was found in a directory or by a wildcard, rather than named by the user.
func (l *Listing) Found(path string) bool {
	dir, name := filepath.Split(path)
	dir = cmp.Or(strings.TrimSuffix(dir, "/"), dir, ".") // as Roots spells it
	return (l.wildcard || l.Roots[dir] != "") && IsFlowFile(name)
}

// Equal reports whether two listings of the same paths found the same names.
func (l *Listing) Equal(other *Listing) bool {
	sorted := func(paths []string) []string { return slices.Sorted(slices.Values(paths)) }
	return slices.Equal(l.Files, other.Files) && slices.Equal(sorted(l.Others), sorted(other.Others))
}
