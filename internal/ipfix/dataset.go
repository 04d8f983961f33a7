package ipfix

import "fmt"

// DataSet is a set of flow records that are not yet decoded, with its template. Content points into the message.
type DataSet struct {
	Header  Header
	Content []byte
	*definition
}

// offerSet passes a set to OnSet, and reports whether that has taken it.
func (s *Session) offerSet(h Header, t *definition, content []byte) bool {
	s.set = DataSet{h, content, t}
	return s.OnSet(&s.set)
}

// Shortest returns the length of the shortest record that the template allows. Fewer bytes at a set's end are padding.
func (set *DataSet) Shortest() int { return set.shortest }

// Walk puts each record of the set into r, and calls each. The caller sets r.Session. If the template has no field of
// variable length, the record lacks its Values until Fill is called. Any goroutine may walk a set, as long as its
// session does not change; see Session.BeforeChange.
func (set *DataSet) Walk(r *Record, each func()) error {
	r.Header, r.Template = set.Header, set.Template
	for b := set.Content; len(b) >= set.shortest; { // anything shorter is padding
		if set.isFixed {
			r.Values = r.Values[:0]
			r.Data, b = b[:set.shortest], b[set.shortest:]
		} else {
			values, rest, err := set.Split(r.Values[:0], b)
			if err != nil {
				return fmt.Errorf("template %d: %w", set.ID, err)
			}
			r.Values = values
			r.Data, b = b[:len(b)-len(rest)], rest
		}
		each()
	}
	return nil
}
