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

// Span is the part of a chain that was seen.
type Span struct {
	ID    string        `json:"id"`
	First manifest.Link `json:"first"`
	Last  manifest.Link `json:"last"`
	Start time.Time     `json:"start,omitzero"`
	End   time.Time     `json:"end,omitzero"`
	// RetainedFrom is what the probe has signed: it deleted the files before it.
	RetainedFrom uint64 `json:"retainedFrom,omitempty"`

	files []*File // one for each position, in order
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

// followChains sorts the files into chains, and checks each link.
func (r *Report) followChains() {
	dominant, members := dominantChains(r.Files), map[string][]*File{}
	for _, f := range r.Files {
		switch id := dominant[filepath.Dir(f.Path)]; {
		case id == "":
		case f.Signer == "":
			// Its content is not to be trusted, but its name says which gap it explains.
			if _, position := manifest.ParseName(filepath.Base(f.Path)); position > 0 {
				r.explained[id] = append(r.explained[id], position)
			}
		case f.Chain == nil:
			f.fail(Foreign, "it is part of no chain, and lies among chain "+id)
		case f.Chain.ID != id:
			f.fail(Foreign, fmt.Sprintf("it is part of chain %s, and lies among chain %s", f.Chain.ID, id))
		default:
			members[id] = append(members[id], f)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(members)) {
		r.Chains = append(r.Chains, r.follow(id, members[id]))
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
		if n := len(s.files); n > 0 {
			switch before := s.files[n-1]; {
			case before.Chain.Position == f.Chain.Position:
				f.Status, f.Cause = Repeated, fmt.Sprintf("position %d is taken by %s", f.Chain.Position, before.Path)
				continue
			case before.Chain.Position+1 < f.Chain.Position:
				r.miss(s, before.Chain.Position+1, f.Chain.Position-1, "between "+filepath.Base(before.Path)+" and "+filepath.Base(f.Path))
			case before.SHA256 != f.Chain.Previous:
				before.fail(Altered, "it is not the file that "+filepath.Base(f.Path)+" follows: it was signed again, or is from a fork of the chain")
			}
		}
		s.add(f)
	}
	return s
}

func (s *Span) add(f *File) {
	s.files, s.Last = append(s.files, f), manifest.Link{Position: f.Chain.Position, SHA256: f.SHA256}
	s.First = cmp.Or(s.First, s.Last)
	if f.Tail == nil {
		return
	}
	s.RetainedFrom = max(s.RetainedFrom, f.RetainedFrom)
	if f.Period != nil {
		s.Start, s.End = cmp.Or(s.Start, f.Period.Start), f.Period.End
	}
}

// miss reports the positions from first to last as missing, except those for
// which a file has failed in another way.
func (r *Report) miss(s *Span, first, last uint64, where string) {
	for _, next := range append(slices.Sorted(slices.Values(r.explained[s.ID])), last+1) {
		if next < first || next > last+1 {
			continue
		}
		if next > first {
			what := fmt.Sprint("position ", first)
			if next-1 > first {
				what = fmt.Sprintf("positions %d to %d", first, next-1)
			}
			r.Files = append(r.Files, &File{Path: filepath.Dir(s.files[0].Path), Status: Missing, Cause: what + ", " + where})
		}
		first = next + 1
	}
}

// checkEnds holds a span against what else is known of its ends.
func (r *Report) checkEnds(s *Span, o *Options, wholeFolder bool) {
	switch from := max(o.First.Position, s.RetainedFrom); {
	case o.First.Position > 0 && from < s.First.Position:
		r.miss(s, from, s.First.Position-1, "at the start")
	case o.First == manifest.Link{} && wholeFolder && from > 0 && from < s.First.Position:
		r.miss(s, from, s.First.Position-1, "at the start, and not by retention (if you moved files away, give --first)")
	}
	if o.Last.Position > s.Last.Position {
		r.miss(s, s.Last.Position+1, o.Last.Position, "at the end")
	} else if o.Last.Position > 0 && o.Last.Position < s.First.Position {
		r.miss(s, o.Last.Position, o.Last.Position, "the expected last")
	}
	if o.First.Position > s.Last.Position {
		r.miss(s, o.First.Position, o.First.Position, "the expected first")
	}
	for _, known := range []manifest.Link{o.First, o.Last} {
		found := known.SHA256 == "" || known.Position > 0
		for _, f := range s.files {
			found = found || f.SHA256 == known.SHA256
			if f.Chain.Position == known.Position && f.SHA256 != cmp.Or(known.SHA256, f.SHA256) {
				f.fail(Altered, "it is not the expected "+known.String())
			}
		}
		if !found {
			r.Files = append(r.Files, &File{Path: filepath.Dir(s.files[0].Path), Status: Missing, Cause: "no file has the digest " + known.SHA256})
		}
	}
}
