package audit

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// Span is the part of a chain that an audit has seen, from its first file to its last.
// Positions between them may be missing.
type Span struct {
	ID    string             `json:"id"`
	First manifest.ChainLink `json:"first"`
	Last  manifest.ChainLink `json:"last"`
	// Start and End bound the time that the files cover.
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// RetainedFrom is the first position that retention has kept, as the files say; 0 if it was never on.
	RetainedFrom uint64     `json:"retainedFrom,omitempty"`
	Gaps         []Interval `json:"gaps,omitempty"`
	Overlaps     []Interval `json:"overlaps,omitempty"`
	Proof        *Proof     `json:"proof,omitempty"` // nil unless a token was checked and is good
	// LoggedLinks counts the links of a log that were compared with files.
	LoggedLinks uint64 `json:"loggedLinks,omitempty"`

	files []*File // one for each position that was seen, in order; never empty
}

// dir returns the directory of the span's first file, under which the chain's problems are reported.
func (s *Span) dir() string { return filepath.Dir(s.files[0].Path) }

// fileAt returns the file at a position, or nil.
func (s *Span) fileAt(position uint64) *File {
	compare := func(f *File, position uint64) int { return cmp.Compare(f.Chain.Position, position) }
	i, found := slices.BinarySearchFunc(s.files, position, compare)
	if !found {
		return nil
	}
	return s.files[i]
}

// link returns the chain link of f, which must be of a chain.
func (f *File) link() manifest.ChainLink {
	return manifest.ChainLink{Position: f.Chain.Position, SHA256: f.SHA256}
}

// dominantChains returns, for each directory, the id of the chain that has the most files in it.
func dominantChains(files []*File) map[string]string {
	type chainInDir struct{ dir, id string }
	counts := map[chainInDir]int{}
	dominant := map[string]string{}
	for _, f := range files {
		if f.Chain == nil {
			continue
		}
		dir := filepath.Dir(f.Path)
		own, leader := chainInDir{dir, f.Chain.ID}, chainInDir{dir, dominant[dir]}
		counts[own]++
		if counts[own] > counts[leader] {
			dominant[dir] = f.Chain.ID
		}
	}
	return dominant
}

// chainAround returns the id of a chain that f, a file of no chain, could be taken for
// part of, or "". That is a chain in its directory or above, as far up as was listed.
// Unless a collector wrote f, it is also any chain found under the same path.
func (r *Report) chainAround(f *File, dominant map[string]string) string {
	dir := filepath.Dir(f.Path)
	for above := dir; ; above = filepath.Dir(above) {
		if dominant[above] != "" {
			return dominant[above]
		}
		if r.listing.Roots[above] == "" || above == filepath.Dir(above) {
			break
		}
	}
	root := r.listing.Roots[dir]
	if root == "" || f.ofCollector {
		return ""
	}
	for _, other := range slices.Sorted(maps.Keys(dominant)) {
		if r.listing.Roots[other] == root {
			return dominant[other]
		}
	}
	return ""
}

// followChains sorts the files into r.Chains, and checks each chain link. A file that
// lies among a chain to which it does not belong fails as Foreign.
func (r *Report) followChains(excerpt bool) {
	dominant := dominantChains(r.Files)
	// A collector's chain may lie among its unchained files, so only a meter's chain makes such files foreign.
	meterFiles := slices.DeleteFunc(slices.Clone(r.Files), func(f *File) bool { return f.ofCollector })
	dominantOfMeters := dominantChains(meterFiles)
	members := map[string][]*File{}
	for _, f := range r.Files {
		for _, signer := range f.Signers {
			r.trustedKeys[signer.Key] = true
		}
		switch id := dominant[filepath.Dir(f.Path)]; {
		case !f.trusted:
			r.explainPosition(id, filepath.Base(f.Path))
		case f.Chain == nil:
			if around := r.chainAround(f, dominantOfMeters); around != "" {
				f.fail(Foreign, "it is part of no chain, and lies among chain "+around)
			}
		case f.Chain.ID != id:
			f.fail(Foreign, fmt.Sprintf("it is part of chain %s, and lies among chain %s", f.Chain.ID, id))
		default:
			members[id] = append(members[id], f)
		}
	}
	// Only an excerpt may leave out files of a meter's chain.
	maps.DeleteFunc(dominant, func(dir, _ string) bool { return !excerpt && dominantOfMeters[dir] != "" })
	r.explainUnnamed(dominant)
	for _, id := range slices.Sorted(maps.Keys(members)) {
		slices.Sort(r.explained[id])
		r.Chains = append(r.Chains, r.followChain(id, members[id]))
	}
}

// explainPosition keeps the position in a file's name from being reported as missing from the chain.
func (r *Report) explainPosition(chainID, name string) {
	if prefix, position := manifest.ParseName(name); manifest.IsChained(prefix) {
		r.explained[chainID] = append(r.explained[chainID], position)
	}
}

// explainUnnamed explains the positions of files that exist, and that the user has left
// out of a list of files. A collector's files are often picked by exporter or by time,
// and so have others between them. chains has the id of each directory's chain.
func (r *Report) explainUnnamed(chains map[string]string) {
	named := map[string]bool{}
	for _, f := range r.Files {
		named[filepath.Clean(f.Path)] = true
	}
	for dir, id := range chains {
		if r.listing.Roots[dir] != "" { // the whole directory was listed
			continue
		}
		names, _ := osfile.System{}.List(dir) // without the names, each hole is reported
		for _, name := range names {
			path := filepath.Join(dir, name)
			if !filereader.IsFlowFile(name) || named[path] {
				continue
			}
			if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
				r.explainPosition(id, name)
			}
		}
	}
}

// followChain sorts the files of one chain by position, checks the links between them, and returns their span.
func (r *Report) followChain(id string, files []*File) *Span {
	hasSuccessor := map[string]bool{} // by digest
	for _, f := range files {
		hasSuccessor[f.Chain.Previous] = true
	}
	// Of several files for one position, the lowest rank keeps it: a file that another
	// names as its predecessor, or else a file that is OK.
	rank := func(f *File) (n int) {
		if !hasSuccessor[f.SHA256] {
			n += 2
		}
		if f.Status != OK {
			n++
		}
		return n
	}
	slices.SortStableFunc(files, func(a, b *File) int {
		return cmp.Or(cmp.Compare(a.Chain.Position, b.Chain.Position), rank(a)-rank(b))
	})
	s := &Span{ID: id}
	for _, f := range files {
		if len(s.files) > 0 && !r.checkLink(s, s.files[len(s.files)-1], f) {
			continue
		}
		s.files = append(s.files, f)
		s.Last = f.link()
		s.First = cmp.Or(s.First, s.Last)
		s.RetainedFrom = max(s.RetainedFrom, r.retainedFrom(f))
	}
	s.findGapsAndOverlaps()
	return s
}

// checkLink checks that f follows before, the last file of s so far, and records any
// problem. It returns false if f has the position of before, and so gets no place in s.
func (r *Report) checkLink(s *Span, before, f *File) bool {
	name := filepath.Base(f.Path)
	switch {
	case before.Chain.Position == f.Chain.Position:
		f.Status, f.Cause = Repeated, fmt.Sprintf("position %d is taken by %s", f.Chain.Position, before.Path)
		return false
	case before.Chain.Position+1 < f.Chain.Position:
		where := "between " + filepath.Base(before.Path) + " and " + name
		r.addMissing(s, before.Chain.Position+1, f.Chain.Position-1, where)
	case before.SHA256 != f.Chain.Previous:
		before.fail(Altered, "it is not the file that "+name+
			" follows: it was signed again, or is from a fork of the chain")
	}
	if before.Checkpointed && f.Unauthenticated {
		f.fail(Altered,
			"it was recovered as an early release's unsigned file, but a later release wrote the one before it")
	}
	return true
}

// retainedFrom returns the first position that retention has kept, as far as the tail of
// f is to be believed. A position that rests on other keys counts only if each of those
// keys is a good signer of some file in the report.
func (r *Report) retainedFrom(f *File) uint64 {
	if f.Tail == nil || f.Unauthenticated {
		return 0
	}
	isUntrusted := func(key string) bool { return !r.trustedKeys[key] }
	if f.OnTrust != nil && !slices.ContainsFunc(f.OnTrust.Keys, isUntrusted) {
		return max(f.RetainedFrom, f.OnTrust.From)
	}
	return f.RetainedFrom
}

// addMissing reports the positions from first to last as missing, except those that are
// explained, with one problem for each unbroken run. It reports nothing if first > last.
func (r *Report) addMissing(s *Span, first, last uint64, where string) {
	explained := r.explained[s.ID]
	for i, _ := slices.BinarySearch(explained, first); first <= last; i++ {
		runEnd := last + 1 // the position after the run
		if i < len(explained) {
			runEnd = min(runEnd, explained[i])
		}
		if runEnd == first+1 {
			r.addProblem(s.dir(), Missing, fmt.Sprintf("position %d, %s", first, where))
		} else if runEnd > first {
			r.addProblem(s.dir(), Missing, fmt.Sprintf("positions %d to %d, %s", first, runEnd-1, where))
		}
		first = max(first, runEnd+1)
	}
}
