package filereader

// This file recognises, in a list of paths, what a shell's wildcard has matched.

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// isHidden reports whether a shell's * leaves a name out.
func isHidden(name string) bool { return strings.HasPrefix(name, ".") }

// wholeChains tells, for each meter's directory among the named paths, whether they include every file that is named
// like those of the chain. If a named open file has gone, the files from its position on need not be named,
// since they were sealed after the shell had looked.
func wholeChains(named map[string]bool) map[string]bool {
	whole := map[string]bool{}
	openAt := map[string]uint64{} // by directory, the highest position of a named open file
	openFile := map[string]string{}
	for path := range named {
		final, isPart := osfile.FinalName(path)
		prefix, position := manifest.ParseName(filepath.Base(cmp.Or(final, path)))
		if prefix != manifest.ChainPrefix {
			continue
		}
		dir := filepath.Dir(path)
		whole[dir] = true
		if isPart && position > openAt[dir] {
			openAt[dir], openFile[dir] = position, path
		}
	}
	for dir := range whole {
		names, err := osfile.System{}.List(dir)
		hasMovedOn := openAt[dir] > 0 && !osfile.Exists(openFile[dir])
		isLeftOut := func(name string) bool {
			prefix, position := manifest.ParseName(name)
			isSealedSince := hasMovedOn && position >= openAt[dir]
			return prefix == manifest.ChainPrefix && !named[filepath.Join(dir, name)] && !isSealedSince
		}
		whole[dir] = err == nil && !slices.ContainsFunc(names, isLeftOut)
	}
	return whole
}

// expandedParents returns each directory DIR for which the named paths are what DIR/* expands to, if those are
// several and include a subdirectory. Such paths are one tree, as if the user had named DIR.
func expandedParents(named map[string]bool) map[string]bool {
	namedIn := map[string]int{}
	for path := range named {
		if !isHidden(filepath.Base(path)) {
			namedIn[filepath.Dir(path)]++
		}
	}
	expanded := map[string]bool{}
	for dir, count := range namedIn {
		if count < 2 {
			continue
		}
		entries, err := os.ReadDir(dir)
		entries = slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return isHidden(e.Name()) })
		isLeftOut := func(e fs.DirEntry) bool { return !named[filepath.Join(dir, e.Name())] }
		if err == nil && slices.ContainsFunc(entries, fs.DirEntry.IsDir) && !slices.ContainsFunc(entries, isLeftOut) {
			expanded[dir] = true
		}
	}
	return expanded
}

// namesAllFlowFiles reports whether dir has flow files, and all of them are among the named paths.
func namesAllFlowFiles(dir string, named map[string]bool) bool {
	names, _ := osfile.System{}.List(dir) // without names, the answer is no
	names = slices.DeleteFunc(names, func(name string) bool { return !IsFlowFile(name) || isHidden(name) })
	isLeftOut := func(name string) bool { return !named[filepath.Join(dir, name)] }
	return len(names) > 0 && !slices.ContainsFunc(names, isLeftOut)
}

// isBeingWritten reports whether path is a temporary file whose name has the id of a running process.
func isBeingWritten(path string) bool {
	final, isPart := osfile.FinalName(path)
	return isPart && osfile.Exists("/proc/"+strings.TrimSuffix(path[len(final)+1:], osfile.PartSuffix))
}

// successorsOf returns the files, open or sealed, that the open file at path may have become.
func successorsOf(path string) (paths []string) {
	dir, gone := filepath.Dir(path), partsOf(path)
	names, _ := osfile.System{}.List(dir) // without names, there are none
	for _, name := range names {
		if gone.mayBecome(partsOf(name)) {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths
}
