package ipfix

import (
	"cmp"
	"fmt"
	"slices"
)

// MaxSessionFields is the most fields that a session's templates may have in
// all. It bounds a session's memory.
const MaxSessionFields = 1 << 18

// templateKey is a domain above the id of a template or a set.
type templateKey uint64

func keyOf(domain uint32, id uint16) templateKey { return templateKey(domain)<<16 | templateKey(id) }

// defined is a template in force, with what would take a look at each field.
type defined struct {
	*Template
	shortest int  // record
	checksum int  // the index of that field, or -1
	isFixed  bool // no field has a variable length
}

func newDefined(t *Template) *defined {
	return &defined{t, t.MinLength(), t.Index(MessageMD5Checksum), t.IsFixed()}
}

// Session decodes the messages of one transport session. One goroutine owns it.
type Session struct {
	Model     Model // it learns from type records
	OnRecord  func(*Record)
	OnProblem func(error) // something was skipped; decoding goes on
	// OnSet, if it is set, may take a set of flow records, to Walk it later.
	OnSet func(*DataSet) (taken bool)
	// BeforeChange, if it is set, precedes each change to the templates, and each options record.
	BeforeChange func()
	// OnRelease, if it is set, gets the sets whose template has come, to pass them to DecodeSet.
	OnRelease func(HeldSet)
	Epoch     int // is noted on those
	// Exporter is the address or the host's name of who wrote the records, if that is known.
	Exporter string
	// Frugal is for one session among many: its limits are an eighth.
	Frugal      bool
	OptionsOnly bool // pass the sets of other templates by

	templates  map[templateKey]*defined
	ofSet      map[templateKey]map[uint16]struct{} // their ids, by the kind of set
	fieldCount int                                 // in all templates
	held       map[templateKey][]HeldSet
	heldBytes  int
	recent     [7]struct { // spares most sets the map
		key templateKey
		*defined
	}
	made         map[string]*Template // by Assemble, by their encoding
	record       Record
	set          DataSet
	hasChecksums bool
}

// undefined stands for a template that is not in force.
var undefined = &defined{checksum: -1}

func (s *Session) find(key templateKey) *defined { return cmp.Or(s.templates[key], undefined) }

// lookUp is find for the goroutine that owns s.
func (s *Session) lookUp(key templateKey) *defined {
	recent := &s.recent[key%7]
	if recent.key != key || recent.defined == nil {
		recent.key, recent.defined = key, s.find(key)
	}
	return recent.defined
}

// HasChecksums reports whether a template with a checksum was ever defined.
func (s *Session) HasChecksums() bool { return s.hasChecksums }

func (s *Session) change() {
	if s.BeforeChange != nil {
		s.BeforeChange()
	}
	clear(s.recent[:])
}

// Template returns a template that is in force, or nil.
func (s *Session) Template(domain uint32, id uint16) *Template {
	return s.find(keyOf(domain, id)).Template
}

// Templates returns those of a domain that are in force, in the order of their ids.
func (s *Session) Templates(domain uint32) (templates []*Template) {
	for _, setID := range []uint16{TemplateSetID, OptionsSetID} {
		for id := range s.ofSet[keyOf(domain, setID)] {
			templates = append(templates, s.Template(domain, id))
		}
	}
	slices.SortFunc(templates, func(a, b *Template) int { return cmp.Compare(a.ID, b.ID) })
	return templates
}

// Uses reports whether a template id is defined, or data is waiting for it.
func (s *Session) Uses(domain uint32, id uint16) bool {
	return s.Template(domain, id) != nil || s.held[keyOf(domain, id)] != nil
}

func (s *Session) limit(n int) int {
	if s.Frugal {
		return n / 8
	}
	return n
}

// DecodeCut passes on the whole records of a message that is cut short, and
// returns how many bytes that has used.
func (s *Session) DecodeCut(message []byte) int {
	h, err := ParseHeader(message)
	if err != nil {
		return 0
	}
	body := message[HeaderLength:]
	for id, content := range Sets(message) {
		s.DecodeSet(h, id, content)
		body = body[SetHeaderLength+len(content):]
	}
	if len(body) >= SetHeaderLength && int(be.Uint16(body[2:])) > len(body) {
		if t, ok := s.templates[keyOf(h.Domain, be.Uint16(body))]; ok {
			body, _ = s.decodeRecords(h, t, body[SetHeaderLength:])
		}
	}
	return len(message) - len(body)
}

// Decode passes on the records of one whole message.
func (s *Session) Decode(message []byte) {
	h, err := ParseHeader(message)
	for body := message[min(HeaderLength, len(message)):]; err == nil && len(body) > 0; {
		var id uint16
		var content []byte
		if id, content, body, err = CutSet(body); err == nil {
			s.DecodeSet(h, id, content)
		}
	}
	if err != nil {
		s.OnProblem(err)
	}
}

// DecodeSet passes on the records of one set.
func (s *Session) DecodeSet(h Header, id uint16, content []byte) {
	switch t := s.lookUp(keyOf(h.Domain, id)); {
	case id == TemplateSetID || id == OptionsSetID:
		s.decodeTemplates(h.Domain, id, content)
	case id < MinTemplateID:
		s.OnProblem(fmt.Errorf("a set has the reserved id %d", id))
	case t.Template == nil:
		s.hold(HeldSet{h, id, content, s.Epoch})
	case s.OnSet != nil && !t.IsOptions() && s.offer(h, t, content):
	default:
		if _, err := s.decodeRecords(h, t, content); err != nil {
			s.OnProblem(fmt.Errorf("template %d: %w", t.ID, err))
		}
	}
}

// decodeRecords returns what follows the last whole record.
func (s *Session) decodeRecords(h Header, t *defined, b []byte) ([]byte, error) {
	if s.OptionsOnly && !t.IsOptions() {
		return nil, nil
	}
	r := &s.record
	r.Header, r.Template, r.Session = h, t.Template, s
	for len(b) >= t.shortest { // anything shorter is padding
		values, rest, err := t.Split(r.Values[:0], b)
		if err != nil {
			return b, err
		}
		r.Values, r.Data, b = values, b[:len(b)-len(rest)], rest
		if t.IsOptions() {
			s.change() // it may change the model, or what flows mean
			if err := s.Model.learn(r, s.limit(MaxElements)); err != nil {
				s.OnProblem(err)
			}
		}
		s.OnRecord(r)
	}
	return b, nil
}
