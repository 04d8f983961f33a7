// Package filereader finds and reads IPFIX files (RFC 5655), and what lies beside them.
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

// The endings of what lies beside flow files.
const (
	SignatureSuffix = ".p7s"
	TokenSuffix     = ".tsr"
	// RestSuffix keeps what a crash left beyond the part that could be recovered.
	RestSuffix = ".rest"
	// AsideSuffix keeps what lay in the probe's way, and no crash can have left.
	AsideSuffix = ".unsigned"
)

// IsFlowFile reports whether a name is that of an IPFIX file, compressed or not.
func IsFlowFile(name string) bool {
	return strings.HasSuffix(strings.TrimSuffix(strings.TrimSuffix(name, ".gz"), ".bz2"), ".ipfix")
}

// Owner returns the file that a signature or a time-stamp token belongs to.
func Owner(name string) (owner string, ok bool) {
	if owner, ok = strings.CutSuffix(name, SignatureSuffix); ok {
		return owner, true
	}
	return strings.CutSuffix(name, TokenSuffix)
}

// IsUnsealed reports whether a name is that of a file that is open, or set aside.
func IsUnsealed(name string) bool {
	ending := filepath.Ext(name)
	return ending == osfile.PartSuffix || ending == RestSuffix || ending == AsideSuffix
}

// Listing is what some paths stand for.
type Listing struct {
	// Files are the flow files of the folders, and the files that were named.
	Files []string
	// Others are the folders' other files, and what a wildcard has swept up.
	Others []string
	// Roots has each folder that was listed, and the path that led there.
	Roots map[string]string

	wildcard bool // a signature is among the paths, and nobody names one otherwise
}

// List replaces each folder among paths by the files in and below it, in the
// order of their names. A signature or a token stands for its file, and a
// wildcard that has matched all files of a folder for those that it has now.
func List(paths []string) (*Listing, error) {
	l, named := &Listing{Roots: map[string]string{}}, map[string]bool{}
	for _, path := range paths {
		_, isBeside := Owner(path)
		named[filepath.Clean(path)], l.wildcard = true, l.wildcard || isBeside
	}
	whole := l.wholeFolders(named)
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

func (l *Listing) add(path string, named, whole map[string]bool) error {
	owner, isBeside := Owner(path)
	dir, before := filepath.Dir(path), len(l.Files)
	switch info, err := os.Stat(path); {
	case path != "-" && err == nil && info.IsDir():
		if err := l.walk(filepath.Clean(path), path, true); err != nil {
			return err
		}
		if len(l.Files) == before && !l.wildcard {
			return fmt.Errorf("read %s: it holds no flow files", path)
		}
	case whole[dir] && (IsFlowFile(path) || isBeside || IsUnsealed(path)):
		if l.Roots[dir] == "" {
			return l.walk(dir, dir, false)
		}
	case isBeside && !named[filepath.Clean(owner)] && osfile.Exists(owner):
		l.Files, named[filepath.Clean(owner)] = append(l.Files, owner), true
	case isBeside || l.wildcard && IsUnsealed(path):
		l.Others = append(l.Others, path)
	default:
		l.Files = append(l.Files, path) // whoever opens it reports any error
	}
	return nil
}

// wholeFolders returns the folders of chains whose files a wildcard has all
// matched, but for those sealed since: from a matched open file on.
func (l *Listing) wholeFolders(named map[string]bool) map[string]bool {
	whole, openAt := map[string]bool{}, map[string]uint64{}
	for path := range named {
		final, isPart := osfile.FinalName(path)
		if prefix, position := manifest.ParseName(filepath.Base(cmp.Or(final, path))); l.wildcard && prefix == manifest.ChainPrefix {
			dir := filepath.Dir(path)
			whole[dir] = true
			if isPart {
				openAt[dir] = max(openAt[dir], position)
			}
		}
	}
	for dir := range whole {
		names, err := osfile.System{}.List(dir)
		whole[dir] = err == nil && !slices.ContainsFunc(names, func(name string) bool {
			_, position := manifest.ParseName(name)
			return IsFlowFile(name) && !named[filepath.Join(dir, name)] && (openAt[dir] == 0 || position < openAt[dir])
		})
	}
	return whole
}

func (l *Listing) walk(dir, root string, below bool) error {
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
	prefix := strings.TrimSuffix(filepath.Join(dir, "x"), "x")
	var names []string // of flow files, and with a slash of folders
	for _, e := range entries {
		switch name := e.Name(); {
		case e.IsDir() && !below:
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
		if folder, ok := strings.CutSuffix(name, "/"); !ok {
			l.Files = append(l.Files, prefix+name)
		} else if err := l.walk(prefix+folder, root, true); err != nil {
			return err
		}
	}
	return nil
}

// Found reports whether a file was found in a folder or by a wildcard, rather than named.
func (l *Listing) Found(path string) bool {
	dir, name := filepath.Split(path)
	return (l.wildcard || l.Roots[cmp.Or(strings.TrimSuffix(dir, "/"), dir, ".")] != "") && IsFlowFile(name)
}

// Equal reports whether two listings of the same paths found the same names.
func (l *Listing) Equal(other *Listing) bool {
	return slices.Equal(l.Files, other.Files) && slices.Equal(slices.Sorted(slices.Values(l.Others)), slices.Sorted(slices.Values(other.Others)))
}
