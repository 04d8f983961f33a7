package audit

import (
	"cmp"
	"path/filepath"
	"slices"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// leftOutFiles are the files that lie beside a chain's checked files and are named like them, but that the user has
// left out of a list of files. Their names only say where to look: a file stands for a position once it has
// verified as having it. They are verified only when that matters, and never appear in the report.
type leftOutFiles struct {
	options *Options
	chainID string
	files   []leftOutFile // by position
	// mayFillGaps says that the checked files need not be consecutive. That holds for an
	// excerpt, and for a collector's files, which are often picked by transport or by time.
	mayFillGaps bool
	checked     map[string]*File // for checkEach
}

// leftOutFile is an unverified file, and the position in its name.
type leftOutFile struct {
	path     string
	position uint64
}

// findLeftOut looks for the left-out files of a chain, of which members are the checked files.
func (r *Report) findLeftOut(o *Options, members []*File) *leftOutFiles {
	l := &leftOutFiles{
		options:     o,
		chainID:     members[0].Chain.ID,
		mayFillGaps: o.Excerpt || members[0].ofCollector,
		checked:     map[string]*File{},
	}
	dirs := map[string]bool{} // those that were not listed whole
	for _, f := range members {
		if dir := filepath.Dir(f.Path); r.listing.Roots[dir] == "" {
			dirs[dir] = true
		}
	}
	if len(dirs) == 0 {
		return l
	}
	isChecked := map[string]bool{}
	for _, f := range r.Files {
		isChecked[filepath.Clean(f.Path)] = true
	}
	for dir := range dirs {
		names, _ := osfile.System{}.List(dir) // without the names, each gap is reported
		for _, name := range names {
			prefix, position := manifest.ParseName(name)
			if path := filepath.Join(dir, name); manifest.IsChained(prefix) && !isChecked[path] {
				l.files = append(l.files, leftOutFile{path, position})
			}
		}
	}
	slices.SortFunc(l.files, func(a, b leftOutFile) int { return cmp.Compare(a.position, b.position) })
	return l
}

// verifiedBetween returns the positions from first to last that left-out files fill.
func (l *leftOutFiles) verifiedBetween(first, last uint64) []uint64 {
	if !l.mayFillGaps || first > last {
		return nil
	}
	compare := func(f leftOutFile, position uint64) int { return cmp.Compare(f.position, position) }
	from, _ := slices.BinarySearchFunc(l.files, first, compare)
	to, _ := slices.BinarySearchFunc(l.files, last+1, compare)
	return l.verify(l.files[from:to])
}

// anyVerifies reports whether some left-out file is truly part of the chain.
func (l *leftOutFiles) anyVerifies() bool {
	return slices.ContainsFunc(l.files, func(f leftOutFile) bool { return l.verify([]leftOutFile{f}) != nil })
}

// verify returns the positions of those files that are signed as part of the chain, under the names that they have.
func (l *leftOutFiles) verify(files []leftOutFile) (positions []uint64) {
	var paths []string
	for _, f := range files {
		paths = append(paths, f.path)
	}
	for _, f := range l.options.checkEach(paths, l.checked) {
		if f.Chain != nil && f.Chain.ID == l.chainID && f.Chain.Name == filepath.Base(f.Path) {
			positions = append(positions, f.Chain.Position)
		}
	}
	return positions
}
