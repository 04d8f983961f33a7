package audit

// This file judges the files that lie among a meter's or a collector's files, and are not named like flow files. The
// reading commands go by content, so DIR/* has them read such a file as well.

import (
	"os"
	"path/filepath"
	"slices"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
)

const harmlessStray = "it is no flow file, and holds nothing that a reading command would take for records"

// checkStrays reports each stray in or above a store's directory: as a problem if a reading command would take
// records from it, and otherwise as a note. That is so whether a directory or a wildcard has led to it.
func (r *Report) checkStrays(o *Options) {
	if o.HoldsRecords == nil {
		return
	}
	guarded := map[string]bool{} // by directory
	for dir := range r.stores {
		guarded[dir] = true
		for root := r.listing.Roots[dir]; root != "" && !guarded[filepath.Dir(dir)]; dir = filepath.Dir(dir) {
			if r.listing.Roots[filepath.Dir(dir)] != root {
				break
			}
			guarded[filepath.Dir(dir)] = true
		}
	}
	r.Files = slices.DeleteFunc(r.Files, func(f *File) bool {
		dir := filepath.Dir(f.Path)
		isMatched := guarded[dir] && (r.listing.Wildcard || r.listing.Roots[dir] != "")
		isStray := isMatched && f.Status == Unsigned && !filereader.IsFlowFile(f.Path)
		if !isStray || o.isReadAsFlows(f.Path) {
			return false
		}
		r.addNote(f.Path, harmlessStray)
		return true
	})
	if o.Excerpt { // a reading command that was given the directory does not read its strays
		return
	}
	for _, path := range slices.Sorted(slices.Values(r.listing.Strays)) {
		if !guarded[filepath.Dir(path)] {
			continue
		}
		if !o.isReadAsFlows(path) {
			r.addNote(path, harmlessStray)
			continue
		}
		status := Unsigned
		if osfile.Exists(path + filereader.SignatureSuffix) {
			status = Foreign
		}
		r.addProblem(path, status, "it is not named like a flow file, yet a reading command that is given "+
			filepath.Join(filepath.Dir(path), "*")+" would take records from it (move it away)")
	}
}

// isReadAsFlows reports whether a reading command that is given path could get records from it.
func (o *Options) isReadAsFlows(path string) bool {
	switch info, err := os.Stat(path); {
	case err != nil:
		return false
	case info.IsDir():
		_, err := filereader.List([]string{path})
		return err == nil
	case !info.Mode().IsRegular(): // a pipe can deliver anything, and a socket cannot be opened
		return info.Mode().Type() != os.ModeSocket
	}
	return o.HoldsRecords(path)
}
