package ipfix

import "fmt"

// DataSet is a set of flow records, with its template.
type DataSet struct {
	Header  Header
	Content []byte
	*defined
}

func (s *Session) offer(h Header, t *defined, content []byte) bool {
	s.set = DataSet{h, content, t}
	return s.OnSet(&s.set)
}

// Shortest returns the length of the shortest record.
func (set *DataSet) Shortest() int { return set.shortest }

// Walk puts each record of the set in r, and calls each.
// A record of fixed length lacks its Values, until Fill. Any goroutine may walk
// a set while its session doesn't change.
func (set *DataSet) Walk(r *Record, each func()) error {
	r.Header, r.Template = set.Header, set.Template
	for b := set.Content; len(b) >= set.shortest; { // anything shorter is padding
		if set.isFixed {
			r.Values, r.Data, b = r.Values[:0], b[:set.shortest], b[set.shortest:]
		} else {
			values, rest, err := set.Split(r.Values[:0], b)
			if err != nil {
				return fmt.Errorf("template %d: %w", set.ID, err)
			}
			r.Values, r.Data, b = values, b[:len(b)-len(rest)], rest
		}
		each()
	}
	return nil
}
