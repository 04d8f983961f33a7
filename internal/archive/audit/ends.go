package audit

import (
	"fmt"
	"slices"

	"flowprobe/internal/ipfix/manifest"
)

// checkEnds looks for files that are missing before the start of s or after its end. A
// chain cannot show that by itself, so the evidence is the links that the user expects,
// the logged links of this chain, which are in order, and what retention has reported.
func (r *Report) checkEnds(s *Span, o *Options, logged []manifest.ChainLink) {
	firsts := r.checkExpected(s, o.First)
	lasts := r.checkExpected(s, o.Last)
	r.checkLogged(s, logged)

	from := s.First.Position
	atStart := "at the start"
	if len(o.First) > 0 { // retention is no excuse for a file that the user demands
		from = slices.Min(append(firsts, from))
		if from < s.RetainedFrom {
			atStart += ", where the probe's retention has deleted files"
		}
	} else {
		atStart += ", and not by retention (if you moved files away, give --first)"
		if s.RetainedFrom > 0 && s.RetainedFrom < from && r.coversDirectory(s) {
			from = s.RetainedFrom
		}
		if logged != nil {
			from = min(from, max(logged[0].Position, s.RetainedFrom))
		}
	}
	to := s.Last.Position
	if len(o.Last) == 0 && logged != nil {
		to = max(to, logged[len(logged)-1].Position)
	}
	to = slices.Max(append(lasts, to))

	r.addMissing(s, from, s.First.Position-1, atStart)
	r.addMissing(s, s.Last.Position+1, to, "at the end")
	for _, position := range slices.Concat(firsts, lasts) {
		if position < from || position > to { // a first link beyond the end, or a last link before the start
			r.addMissing(s, position, position, "which was expected")
		}
	}
}

// coversDirectory reports whether the user has asked for all files of s in its first directory: by that directory,
// or by a wildcard that has left out no file which verifies as part of the chain.
func (r *Report) coversDirectory(s *Span) bool {
	return r.listing.Roots[s.dir()] != "" || r.listing.Wildcard && !r.leftOut[s.ID].anyVerifies()
}

// checkExpected compares the digests of links that the user gave with the files of s. It
// returns the positions of the links that have one.
func (r *Report) checkExpected(s *Span, links manifest.ChainLinks) (positions []uint64) {
	for _, expected := range links {
		if expected.Position > 0 {
			positions = append(positions, expected.Position)
		} else if !slices.ContainsFunc(s.files, func(f *File) bool { return f.SHA256 == expected.SHA256 }) {
			r.addProblem(s.dir(), Missing, "no file has the digest "+expected.SHA256)
		}
		if f := s.fileAt(expected.Position); f != nil && expected.SHA256 != "" && f.SHA256 != expected.SHA256 {
			f.fail(Altered, "it is not the expected "+expected.String())
		}
	}
	return positions
}

// checkLogged compares the logged links, which are distinct and in order, with the files
// of s and with each other. Two digests for one position mean that the chain was forked.
func (r *Report) checkLogged(s *Span, logged []manifest.ChainLink) {
	for i, link := range logged {
		f := s.fileAt(link.Position)
		fork := "the chain was forked: the log has " + link.String()
		switch {
		case f != nil && f.SHA256 != link.SHA256:
			f.fail(Altered, fork+" in its place")
		case f == nil && link.Position+1 == s.First.Position && link.SHA256 != s.files[0].Chain.Previous:
			s.files[0].fail(Altered, fork+", which is not the file that this one follows")
		case f == nil && i > 0 && logged[i-1].Position == link.Position:
			r.addProblem(s.dir(), Altered, fmt.Sprintf("%s, and also %s", fork, logged[i-1]))
		}
		if f != nil {
			s.LoggedLinks++
		}
	}
	if logged != nil && s.LoggedLinks == 0 && logged[len(logged)-1].Position < s.RetainedFrom {
		r.addProblem(s.dir(), Missing, "retention has deleted every file that the log names, so the log proves nothing")
	}
}
