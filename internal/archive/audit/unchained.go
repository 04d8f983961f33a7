package audit

// This file judges the signed files that are part of no chain, by where they lie.

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix/manifest"
)

// store is a directory that a meter or a collector has written to, as its verified files show.
type store struct {
	chainID     string // empty for a collector that has no chain there
	ofCollector bool
}

func (s store) String() string {
	if s.chainID == "" {
		return "a collector's files"
	}
	return "chain " + s.chainID
}

// findStores sets r.stores. chains has the id of each directory's chain.
func (r *Report) findStores(chains map[string]string) {
	r.stores = map[string]store{}
	for _, f := range r.Files {
		dir := filepath.Dir(f.Path)
		if f.Chain != nil && f.Chain.ID == chains[dir] {
			r.stores[dir] = store{chainID: f.Chain.ID, ofCollector: f.ofCollector}
		} else if chains[dir] == "" && f.ofCollector && f.hasCollectorsName() {
			r.stores[dir] = store{ofCollector: true}
		}
	}
}

// hasCollectorsName reports whether f, a trusted file of no chain, has a name that a collector gives such a file.
func (f *File) hasCollectorsName() bool {
	prefix, _ := manifest.ParseName(filepath.Base(f.Path))
	if f.ofCollector {
		return prefix != "" && prefix == f.transport
	}
	// A collector that crashed before it wrote a head has left a file that names no session, and has no records.
	return prefix != "" && prefix != manifest.ChainPrefix && f.Tail != nil && f.Recovered && f.Records == 0
}

// storesAbove returns the stores in dir and above it, as far up as was listed, the nearest first.
func (r *Report) storesAbove(dir string) (stores []store) {
	for {
		if s, ok := r.stores[dir]; ok {
			stores = append(stores, s)
		}
		if r.listing.Roots[dir] == "" || dir == filepath.Dir(dir) {
			return stores
		}
		dir = filepath.Dir(dir)
	}
}

// storesByRoot returns, for each given path that was listed, the distinct stores under it.
func (r *Report) storesByRoot() map[string][]store {
	byRoot := map[string][]store{}
	for _, dir := range slices.Sorted(maps.Keys(r.stores)) {
		if root := r.listing.Roots[dir]; root != "" && !slices.Contains(byRoot[root], r.stores[dir]) {
			byRoot[root] = append(byRoot[root], r.stores[dir])
		}
	}
	return byRoot
}

// checkUnchained fails each trusted file of no chain that could be taken for part of a store to which it does not
// belong, or that is a copy of another. chains has the id of each directory's chain.
func (r *Report) checkUnchained(chains map[string]string) {
	r.findStores(chains)
	byRoot := r.storesByRoot()
	firstWith := map[string]*File{}  // by digest
	collected := map[string]uint64{} // by directory, how many of a collector's files have passed
	for _, f := range r.Files {
		if !f.trusted || f.Chain != nil {
			continue
		}
		dir := filepath.Dir(f.Path)
		around := r.storesAbove(dir)
		if around == nil {
			around = byRoot[r.listing.Roots[dir]]
		}
		if around == nil {
			continue
		}
		var cause string
		if f.Vouched != nil {
			cause = f.Vouched.whyForeign(r.stores[dir], around)
		} else {
			cause = f.whyForeign(around)
		}
		if cause != "" {
			f.fail(Foreign, cause)
			continue
		}
		// Files without records may well be the same, and their copies add nothing.
		isEmpty := f.Tail != nil && f.Records == 0
		if first := firstWith[f.SHA256]; first != nil && !isEmpty {
			f.fail(Repeated, "it has the same content as "+first.Path)
			continue
		}
		firstWith[f.SHA256] = f
		if f.Vouched == nil {
			collected[dir]++
		}
	}
	for dir, count := range collected {
		r.addNote(dir, fmt.Sprintf("it has %s of a collector that no chain covers, so nothing shows "+
			"whether such files belong here or are complete", units.Counted(count, "signed file")))
	}
}

// whyForeign returns why f, a trusted file of no chain that nobody has vouched for,
// does not belong among the stores around it, or "".
func (f *File) whyForeign(around []store) string {
	if i := slices.IndexFunc(around, func(s store) bool { return !s.ofCollector }); i >= 0 {
		return fmt.Sprintf("it is part of no chain, and lies among %v", around[i])
	}
	switch {
	case f.hasCollectorsName():
		return ""
	case f.ofCollector:
		return "it is part of no chain, and no collector gives that name to a file of " + f.transport
	}
	return fmt.Sprintf("it is part of no chain, no collector wrote it, and it lies among %v", around[0])
}

// whyForeign returns why a file that was vouched for does not belong where it lies, or "". It must be of the
// chain of own, its own directory. If that has none, any of the chains around it will do.
func (v *Vouched) whyForeign(own store, around []store) (cause string) {
	if own.chainID != "" {
		around = []store{own}
	}
	for _, s := range around {
		if s.chainID == "" {
			continue
		}
		if s.chainID == v.ChainID {
			return ""
		}
		cause = fmt.Sprintf("it lies among %v, and was vouched for elsewhere", s)
	}
	return cause
}
