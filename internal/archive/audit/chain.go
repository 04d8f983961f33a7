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

// Span is the part of a chain that was seen.
type Span struct {
	ID    string             `json:"id"`
	First manifest.ChainLink `json:"first"`
	Last  manifest.ChainLink `json:"last"`
	Start time.Time          `json:"start,omitzero"`
	End   time.Time          `json:"end,omitzero"`
	// RetainedFrom is what the probe has signed: it deleted the files before it.
	RetainedFrom uint64    `json:"retainedFrom,omitempty"`
	Gaps         []Stretch `json:"gaps,omitempty"`
	Overlaps     []Stretch `json:"overlaps,omitempty"`
	Proof        *Proof    `json:"proof,omitempty"`
	// LoggedLinks counts the links of a log that were held against files.
	LoggedLinks uint64 `json:"loggedLinks,omitempty"`

	files []*File // one for each position, in order
}

func (s *Span) dir() string { return filepath.Dir(s.files[0].Path) }

func (f *File) link() manifest.ChainLink {
	return manifest.ChainLink{Position: f.Chain.Position, SHA256: f.SHA256}
}

// dominantChains returns, for each folder, the chain that most of its files have.
func dominantChains(files []*File) map[string]string {
	votes, dominant := map[[2]string]int{}, map[string]string{}
	for _, f := range files {
		if dir := filepath.Dir(f.Path); f.Chain != nil {
			votes[[2]string{dir, f.Chain.ID}]++
			if votes[[2]string{dir, f.Chain.ID}] > votes[[2]string{dir, dominant[dir]}] {
				dominant[dir] = f.Chain.ID
			}
		}
	}
	return dominant
}

// chainAround returns a chain that a file of no chain could be taken for part
// of: one in or above its folder or, unless a collector wrote it, any under the
// same path.
func (r *Report) chainAround(f *File, dominant map[string]string) string {
	dir := filepath.Dir(f.Path)
	for above := dir; ; above = filepath.Dir(above) {
		if dominant[above] != "" {
			return dominant[above]
		} else if r.listing.Roots[above] == "" || above == filepath.Dir(above) {
			break
		}
	}
	for _, other := range slices.Sorted(maps.Keys(dominant)) {
		if root := r.listing.Roots[dir]; root != "" && root == r.listing.Roots[other] && !f.collected {
			return dominant[other]
		}
	}
	return ""
}

// followChains sorts the files into chains, and checks each link.
func (r *Report) followChains(excerpt bool) {
	dominant, members := dominantChains(r.Files), map[string][]*File{}
	// A collector's chain may follow files from before it had one.
	metered := dominantChains(slices.DeleteFunc(slices.Clone(r.Files), func(f *File) bool { return f.collected }))
	for _, f := range r.Files {
		for _, signer := range f.Signers {
			r.trusted[signer.Key] = true
		}
		switch id := dominant[filepath.Dir(f.Path)]; {
		case !f.believed:
			r.explain(id, filepath.Base(f.Path))
		case f.Chain == nil:
			if around := r.chainAround(f, metered); around != "" {
				f.fail(Foreign, "it is part of no chain, and lies among chain "+around)
			}
		case f.Chain.ID != id:
			f.fail(Foreign, fmt.Sprintf("it is part of chain %s, and lies among chain %s", f.Chain.ID, id))
		default:
			members[id] = append(members[id], f)
		}
	}
	maps.DeleteFunc(dominant, func(dir, _ string) bool { return !excerpt && metered[dir] != "" })
	r.explainUnnamed(dominant)
	for _, id := range slices.Sorted(maps.Keys(members)) {
		slices.Sort(r.explained[id])
		r.Chains = append(r.Chains, r.follow(id, members[id]))
	}
}

// explain notes a file whose content is not to be trusted, but whose name says
// which hole it stands for.
func (r *Report) explain(chain, name string) {
	if prefix, position := manifest.ParseName(name); manifest.IsChained(prefix) {
		r.explained[chain] = append(r.explained[chain], position)
	}
}

// explainUnnamed notes the files that the user has left out of a list. A collector's
// are often named by exporter or by time, and so have others between them.
func (r *Report) explainUnnamed(dominant map[string]string) {
	named := map[string]bool{}
	for _, f := range r.Files {
		named[filepath.Clean(f.Path)] = true
	}
	for dir, id := range dominant {
		if r.listing.Roots[dir] != "" {
			continue
		}
		names, _ := osfile.System{}.List(dir) // without them, each hole is reported
		for _, name := range names {
			path := filepath.Join(dir, name)
			if !filereader.IsFlowFile(name) || named[path] {
				continue
			}
			if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
				r.explain(id, name)
			}
		}
	}
}

func (r *Report) follow(id string, files []*File) *Span {
	vouched := map[string]bool{}
	for _, f := range files {
		vouched[f.Chain.Previous] = true
	}
	// Of several files for one position, the one that the next names is the real one.
	doubt := func(f *File) (n int) {
		if !vouched[f.SHA256] {
			n += 2
		}
		if f.Status != OK {
			n++
		}
		return n
	}
	slices.SortStableFunc(files, func(a, b *File) int {
		return cmp.Or(cmp.Compare(a.Chain.Position, b.Chain.Position), doubt(a)-doubt(b))
	})
	s := &Span{ID: id}
	for _, f := range files {
		if len(s.files) == 0 || r.join(s, s.files[len(s.files)-1], f) {
			s.files, s.Last = append(s.files, f), f.link()
			s.First, s.RetainedFrom = cmp.Or(s.First, s.Last), max(s.RetainedFrom, r.retainedFrom(f))
		}
	}
	s.joinPeriods()
	return s
}

// join checks the link between two files, and reports whether f has a place of its own.
func (r *Report) join(s *Span, before, f *File) bool {
	switch {
	case before.Chain.Position == f.Chain.Position:
		f.Status, f.Cause = Repeated, fmt.Sprintf("position %d is taken by %s", f.Chain.Position, before.Path)
		return false
	case before.Chain.Position+1 < f.Chain.Position:
		r.miss(s, before.Chain.Position+1, f.Chain.Position-1, "between "+filepath.Base(before.Path)+" and "+filepath.Base(f.Path))
	case before.SHA256 != f.Chain.Previous:
		before.fail(Altered, "it is not the file that "+filepath.Base(f.Path)+" follows: it was signed again, or is from a fork of the chain")
	}
	if before.Checkpointed && f.Unauthenticated {
		f.fail(Altered, "it was recovered as an early release's unsigned file, but a later release wrote the one before it")
	}
	return true
}

func (r *Report) retainedFrom(f *File) uint64 {
	if f.Tail == nil || f.Unauthenticated {
		return 0
	}
	if f.OnTrust != nil && !slices.ContainsFunc(f.OnTrust.Keys, func(key string) bool { return !r.trusted[key] }) {
		return max(f.RetainedFrom, f.OnTrust.From)
	}
	return f.RetainedFrom
}

// miss reports the positions from first to last as missing, except those that are explained.
func (r *Report) miss(s *Span, first, last uint64, where string) {
	explained := r.explained[s.ID]
	for i, _ := slices.BinarySearch(explained, first); first <= last; i++ {
		next := last + 1
		if i < len(explained) {
			next = min(next, explained[i])
		}
		if next == first+1 {
			r.add(s.dir(), Missing, fmt.Sprintf("position %d, %s", first, where))
		} else if next > first {
			r.add(s.dir(), Missing, fmt.Sprintf("positions %d to %d, %s", first, next-1, where))
		}
		first = max(first, next+1)
	}
}
