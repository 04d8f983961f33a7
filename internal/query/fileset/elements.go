package fileset

import (
	"io"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/source"
)

// SearchElements reads the files under paths, and shows isFound the elements that each defines, until it reports
// true. Like Span, it passes over damage in silence, and replaces each pipe in paths by a temporary copy.
func (s *Set) SearchElements(paths []string, isFound func(*ipfix.Model) bool) error {
	if err := s.copyPipes(paths); err != nil {
		return err
	}
	listing, err := filereader.List(paths)
	if err != nil {
		return err
	}
	var session *ipfix.Session
	var revision int
	found := false
	all := &source.Source{Elements: s.Elements, IPDRWide: s.IPDRWide, OnDamage: ignoreDamage}
	all.OnRecord = func(r *ipfix.Record, _ view.Lazy) error {
		if r.Session != session || r.Session.Model.Revision() != revision {
			session, revision = r.Session, r.Session.Model.Revision()
			if found = isFound(&session.Model); found {
				return io.EOF
			}
		}
		return nil
	}
	search := &Set{Source: all, listing: *listing}
	for i := len(listing.Files) - 1; i >= 0 && !found; i-- { // the latest files are the likeliest to have an element
		_ = search.readFile(listing.Files[i]) // Read reports the failure
	}
	return nil
}
