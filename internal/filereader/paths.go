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

// compressionSuffixes are those of the formats that the reading commands can decompress.
var compressionSuffixes = []string{".gz", ".bz2", ".zst", ".xz", ".lz4"}

// IsFlowFile reports whether a name is that of an IPFIX file, compressed or not, in any letter case.
// It is the one rule for which files of a directory are verified and read.
func IsFlowFile(name string) bool {
	extension := filepath.Ext(name)
	if slices.ContainsFunc(compressionSuffixes, func(s string) bool { return strings.EqualFold(s, extension) }) {
		extension = filepath.Ext(strings.TrimSuffix(name, extension))
	}
	return strings.EqualFold(extension, ".ipfix")
}

// Owner returns the name of the file that a signature or a time-stamp token belongs to.
// For any other name, it returns that name and false.
func Owner(name string) (owner string, ok bool) {
	if owner, ok = strings.CutSuffix(name, SignatureSuffix); ok {
		return owner, true
	}
	return strings.CutSuffix(name, TokenSuffix)
}

// IsQuarantined reports whether a name is that of a file which the probe has quarantined.
func IsQuarantined(name string) bool {
	return strings.HasSuffix(name, RestSuffix) || strings.HasSuffix(name, QuarantineSuffix)
}

// IsUnsealed reports whether a name is that of an unfinished or quarantined file.
func IsUnsealed(name string) bool {
	return strings.HasSuffix(name, osfile.PartSuffix) || IsQuarantined(name)
}

// isVouchedFor reports whether path is a quarantined file with a signature beside it, which may or may not verify.
func isVouchedFor(path string) bool {
	return IsQuarantined(path) && osfile.Exists(path+SignatureSuffix)
}

// Listing is the files that the paths on a command line stand for.
type Listing struct {
	// Files are the directories' flow files and signed quarantined files, and the files that were named.
	Files []string
	// Others are the directories' other files, and the signatures, tokens and unsealed
	// files that a wildcard has matched. They are in no order.
	Others []string
	// Strays are those of Others that DIR/* would hand to a reading command, although DIR does not:
	// files of any other name that is not hidden, and symbolic links to directories.
	Strays []string
	// Roots maps each directory that was listed to the given path that led there.
	Roots map[string]string
	// Wildcard says that the shell has probably expanded a pattern: a signature or a token
	// is among the paths, and people do not name those.
	Wildcard bool
}

// lister makes a Listing.
type lister struct {
	Listing
	named map[string]bool // the given paths, cleaned
	// current has the meter's directories whose chain is listed as it is now; see wholeChains.
	current map[string]bool
	// expanded has the directories that have a subdirectory, and all of whose entries are named; see expandedParents.
	expanded map[string]bool
	isLive   bool // see ListLive
	isAlone  bool // only one path is given
}

// List replaces each directory among paths by the files in and below it, in the order of
// their names. A signature or a token stands for its file. A wildcard that has matched
// all files of a meter's chain stands for the files that are there now, since a probe
// may have sealed and deleted some meanwhile. It is an error if no file is found.
func List(paths []string) (*Listing, error) { return list(paths, false) }

// ListLive is List for a caller that reads open files. Those count as found, and are among Others even if they were
// named. A named one that has gone stands for what it has become. Other unsealed files go to Others even if the
// wildcard that has probably matched them has matched no signature.
func ListLive(paths []string) (*Listing, error) { return list(paths, true) }

func list(paths []string, isLive bool) (*Listing, error) {
	l := &lister{named: map[string]bool{}, isLive: isLive, isAlone: len(paths) == 1}
	l.Roots = map[string]string{}
	for _, path := range paths {
		_, hasOwner := Owner(path)
		l.named[filepath.Clean(path)] = true
		l.Wildcard = l.Wildcard || hasOwner
	}
	if l.Wildcard {
		l.current = wholeChains(l.named)
	}
	l.expanded = expandedParents(l.named)
	for _, path := range paths {
		if err := l.add(path); err != nil {
			return nil, err
		}
	}
	if !l.hasFoundSince(0, 0) && len(paths) > 0 {
		return nil, fmt.Errorf("read %s: it is no flow file, and belongs to none that is there", paths[0])
	}
	for dir := range l.expanded {
		l.Roots[dir] = dir
	}
	return &l.Listing, nil
}

// hasFoundSince reports whether there is a file to read beyond the given lengths of Files and Others.
func (l *lister) hasFoundSince(files, others int) bool {
	return len(l.Files) > files || l.isLive && slices.ContainsFunc(l.Others[others:], IsOpenName)
}

// addOpen lists a named open file or, if that has gone, its successors.
func (l *lister) addOpen(path string) {
	if osfile.Exists(path) {
		l.Others = append(l.Others, path)
		return
	}
	successors := successorsOf(path)
	if l.isAlone && len(successors) > 1 { // the name does not tell which of a collector's files it has become
		successors = nil
	}
	if successors == nil && !l.Wildcard {
		l.Files = append(l.Files, path) // whoever opens it reports the error
	}
	for _, successor := range successors {
		switch {
		case l.named[successor]:
		case IsOpenName(successor):
			l.Others = append(l.Others, successor)
		default:
			l.Files = append(l.Files, successor)
		}
		l.named[successor] = true
	}
}

// isMatchedUnsealed reports whether a named path is an unsealed file that the user has not chosen by its name.
func (l *lister) isMatchedUnsealed(path string) bool {
	if !IsUnsealed(path) || isVouchedFor(path) {
		return false
	}
	if l.Wildcard || !l.isLive || l.isAlone {
		return l.Wildcard
	}
	return isBeingWritten(path) || IsQuarantined(path) && namesAllFlowFiles(filepath.Dir(path), l.named)
}

// add lists one of the given paths.
func (l *lister) add(path string) error {
	owner, hasOwner := Owner(path)
	dir := filepath.Dir(path)
	switch {
	case path != "-" && isDirectory(path):
		return l.addDirectory(path)
	case l.current[dir] && (IsFlowFile(path) || hasOwner || IsUnsealed(path)):
		if l.Roots[dir] == "" {
			return l.walk(dir, dir, l.isMatchedOrSealedSince)
		}
	case hasOwner && !l.named[filepath.Clean(owner)] && osfile.Exists(owner):
		l.Files = append(l.Files, owner)
		l.named[filepath.Clean(owner)] = true
	case l.isLive && IsOpenName(path):
		l.addOpen(path)
	case hasOwner || l.isMatchedUnsealed(path):
		l.Others = append(l.Others, path)
	default:
		l.Files = append(l.Files, path) // whoever opens it reports any error
	}
	return nil
}

// addDirectory lists a directory that is among the given paths. If a wildcard has matched it, it
// is treated like a subdirectory: it may be empty, and the others are listed even if it cannot be.
func (l *lister) addDirectory(path string) error {
	dir, root := filepath.Clean(path), path
	parent := filepath.Dir(dir)
	if l.expanded[parent] {
		root = parent
	}
	if l.Wildcard || l.expanded[parent] && filepath.Base(dir) == lostAndFound {
		l.walkSubdirectory(dir, root)
		return nil
	}
	filesBefore, othersBefore := len(l.Files), len(l.Others)
	err := l.walk(dir, root, nil)
	if err == nil && !l.hasFoundSince(filesBefore, othersBefore) {
		if at := slices.IndexFunc(l.Others[othersBefore:], IsUnsealed); at >= 0 && l.isLive {
			unsealed := l.Others[othersBefore+at]
			return fmt.Errorf("read %s: it holds no flow files, only unsealed ones such as %s", path, unsealed)
		}
		return fmt.Errorf("read %s: it holds no flow files", path)
	}
	return err
}

func isDirectory(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// isMatchedOrSealedSince reports whether a wildcard that has matched a meter's whole chain stands for an entry of that
// directory. Subdirectories and strays are left out, since add lists those that were matched.
func (l *lister) isMatchedOrSealedSince(path string, e fs.DirEntry) bool {
	if e.IsDir() || isStray(path, e) {
		return false
	}
	prefix, _ := manifest.ParseName(e.Name())
	return l.named[path] || prefix == manifest.ChainPrefix || !IsFlowFile(path) && !isVouchedFor(path)
}

// isStray reports whether an entry that is no directory belongs in Listing.Strays.
func isStray(path string, e fs.DirEntry) bool {
	if _, hasOwner := Owner(path); hasOwner || IsUnsealed(path) {
		return !isHidden(e.Name()) && e.Type() == fs.ModeSymlink && isDirectory(path)
	}
	return !isHidden(e.Name()) && !IsFlowFile(path)
}

// lostAndFound is the directory that only root can read, at the top of many file systems.
const lostAndFound = "lost+found"

// walk lists dir, to which the given path root has led. If wanted is not nil, it takes only the entries
// that wanted accepts. It fails only if dir itself cannot be read.
func (l *Listing) walk(dir, root string, wanted func(path string, e fs.DirEntry) bool) error {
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
	var paths []string                                         // of files, and of directories with a slash added
	for _, e := range entries {
		switch path := prefix + e.Name(); {
		case wanted != nil && !wanted(path, e):
		case e.IsDir():
			paths = append(paths, path+"/")
		case IsFlowFile(path) || isVouchedFor(path):
			paths = append(paths, path)
		default:
			l.Others = append(l.Others, path)
			if isStray(path, e) {
				l.Strays = append(l.Strays, path)
			}
		}
	}
	slices.Sort(paths)
	for _, path := range paths {
		if subdir, isDir := strings.CutSuffix(path, "/"); isDir {
			l.walkSubdirectory(subdir, root)
		} else {
			l.Files = append(l.Files, path)
		}
	}
	return nil
}

// walkSubdirectory lists dir. If dir cannot be read, it is listed as a file, unless it is lostAndFound:
// whoever opens it then reports the error, and still reads the other files.
func (l *Listing) walkSubdirectory(dir, root string) {
	if err := l.walk(dir, root, nil); err != nil && filepath.Base(dir) != lostAndFound {
		l.Files = append(l.Files, dir)
	}
}

// Found reports whether a flow file was found in a directory or by a wildcard, rather than named by the user.
func (l *Listing) Found(path string) bool {
	dir, name := filepath.Split(path)
	dir = cmp.Or(strings.TrimSuffix(dir, "/"), dir, ".") // as Roots spells it
	return (l.Wildcard || l.Roots[dir] != "") && (IsFlowFile(name) || IsQuarantined(name))
}

// Equal reports whether two listings of the same paths found the same names.
func (l *Listing) Equal(other *Listing) bool {
	sorted := func(paths []string) []string { return slices.Sorted(slices.Values(paths)) }
	return slices.Equal(l.Files, other.Files) && slices.Equal(sorted(l.Others), sorted(other.Others))
}
