package audit

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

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

// dominantChains returns, for each directory, the id of the chain that has the most positions in it. Of
// several such chains, it takes the one that the state file names, or else the one with the lowest id.
func dominantChains(files []*File) map[string]string {
	positions := map[string]map[string]map[uint64]bool{} // by directory and chain id
	for _, f := range files {
		if f.Chain == nil {
			continue
		}
		dir := filepath.Dir(f.Path)
		if positions[dir] == nil {
			positions[dir] = map[string]map[uint64]bool{}
		}
		if positions[dir][f.Chain.ID] == nil {
			positions[dir][f.Chain.ID] = map[uint64]bool{}
		}
		positions[dir][f.Chain.ID][f.Chain.Position] = true
	}
	dominant := map[string]string{}
	for dir, byChain := range positions {
		ids := slices.Sorted(maps.Keys(byChain))
		if len(ids) > 1 {
			if stated := readState(dir).ChainID; byChain[stated] != nil {
				ids = slices.Insert(ids, 0, stated)
			}
		}
		// MaxFunc returns the first of equals.
		dominant[dir] = slices.MaxFunc(ids, func(a, b string) int { return len(byChain[a]) - len(byChain[b]) })
	}
	return dominant
}

// followChains sorts the files into r.Chains, and checks each chain link. A file that
// lies among a chain to which it does not belong fails as Foreign.
func (r *Report) followChains(o *Options) {
	dominant := dominantChains(r.Files)
	members := map[string][]*File{}
	for _, f := range r.Files {
		for _, signer := range f.Signers {
			r.trustedKeys[signer.Key] = true
		}
		switch id := dominant[filepath.Dir(f.Path)]; {
		case !f.trusted:
			r.explainPosition(id, filepath.Base(f.Path))
		case f.Chain == nil: // checkUnchained judges it
		case f.Chain.ID != id:
			f.fail(Foreign, fmt.Sprintf("it is part of chain %s, and lies among chain %s", f.Chain.ID, id))
		default:
			members[id] = append(members[id], f)
		}
	}
	r.checkUnchained(dominant)
	r.leftOut = map[string]*leftOutFiles{}
	for _, id := range slices.Sorted(maps.Keys(members)) {
		slices.Sort(r.explained[id])
		r.leftOut[id] = r.findLeftOut(o, members[id])
		r.Chains = append(r.Chains, r.followChain(id, members[id]))
	}
}

// explainPosition keeps the position in the name of a failed file from being reported as missing too.
func (r *Report) explainPosition(chainID, name string) {
	if prefix, position := manifest.ParseName(name); manifest.IsChained(prefix) {
		r.explained[chainID] = append(r.explained[chainID], position)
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

// addMissing reports the positions from first to last as missing, with one problem for each unbroken run, except
// those that are explained or whose files the user has left out. It reports nothing if first > last.
func (r *Report) addMissing(s *Span, first, last uint64, where string) {
	explained := r.explained[s.ID]
	if leftOut := r.leftOut[s.ID].verifiedBetween(first, last); leftOut != nil {
		explained = slices.Sorted(slices.Values(append(leftOut, explained...)))
	}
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
