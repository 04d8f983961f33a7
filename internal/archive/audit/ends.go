package audit

import (
	"cmp"
	"fmt"
	"slices"

	"flowprobe/internal/ipfix/manifest"
)

// at returns the file at a position, or nil.
func (s *Span) at(position uint64) *File {
	i, found := slices.BinarySearchFunc(s.files, position, func(f *File, position uint64) int { return cmp.Compare(f.Chain.Position, position) })
	if !found {
		return nil
	}
	return s.files[i]
}

// checkEnds holds a span against what else is known of its chain.
func (r *Report) checkEnds(s *Span, o *Options, logged []manifest.ChainLink) {
	firsts, lasts := r.checkKnown(s, o.First), r.checkKnown(s, o.Last)
	r.checkLogged(s, logged)
	from, to, why := s.First.Position, s.Last.Position, "at the start"
	if len(o.First) > 0 { // what the user demands, no retention excuses
		from = slices.Min(append(firsts, from))
		if from < s.RetainedFrom {
			why += ", where the probe's retention has deleted files"
		}
	} else {
		why += ", and not by retention (if you moved files away, give --first)"
		if r.listing.Roots[s.dir()] != "" && s.RetainedFrom > 0 {
			from = min(from, s.RetainedFrom)
		}
		if logged != nil {
			from = min(from, max(logged[0].Position, s.RetainedFrom))
		}
	}
	if len(o.Last) == 0 && logged != nil {
		to = max(to, logged[len(logged)-1].Position)
	}
	to = slices.Max(append(lasts, to))
	r.miss(s, from, s.First.Position-1, why)
	r.miss(s, s.Last.Position+1, to, "at the end")
	for _, position := range slices.Concat(firsts, lasts) {
		if position < from || position > to {
			r.miss(s, position, position, "which was expected")
		}
	}
}

// checkKnown compares the digests of links that the user gave, and returns their positions.
func (r *Report) checkKnown(s *Span, links manifest.ChainLinks) (positions []uint64) {
	for _, known := range links {
		if known.Position > 0 {
			positions = append(positions, known.Position)
		} else if !slices.ContainsFunc(s.files, func(f *File) bool { return f.SHA256 == known.SHA256 }) {
			r.add(s.dir(), Missing, "no file has the digest "+known.SHA256)
		}
		if f := s.at(known.Position); f != nil && f.SHA256 != cmp.Or(known.SHA256, f.SHA256) {
			f.fail(Altered, "it is not the expected "+known.String())
		}
	}
	return positions
}

// checkLogged compares the digests of a log's links, which are in order.
func (r *Report) checkLogged(s *Span, logged []manifest.ChainLink) {
	for i, link := range logged {
		f := s.at(link.Position)
		switch fork := "the chain was forked: the log has " + link.String(); {
		case f != nil && f.SHA256 != link.SHA256:
			f.fail(Altered, fork+" in its place")
		case f == nil && link.Position+1 == s.First.Position && link.SHA256 != s.files[0].Chain.Previous:
			s.files[0].fail(Altered, fork+", which is not the file that this one follows")
		case f == nil && i > 0 && logged[i-1].Position == link.Position:
			r.add(s.dir(), Altered, fmt.Sprintf("%s, and also %s", fork, logged[i-1]))
		}
		if f != nil {
			s.LoggedLinks++
		}
	}
	if logged != nil && s.LoggedLinks == 0 && logged[len(logged)-1].Position < s.RetainedFrom {
		r.add(s.dir(), Missing, "retention has deleted every file that the log names, so the log proves nothing")
	}
}
