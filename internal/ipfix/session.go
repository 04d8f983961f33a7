package ipfix

import (
	"cmp"
	"fmt"
	"slices"
)

// MaxSessionFields is the most fields that a session's templates may have in
// all. It bounds a session's memory.
const MaxSessionFields = 1 << 18

// templateKey has an observation domain id in the bits above the 16 of a template id or a set id.
type templateKey uint64

func keyOf(domain uint32, id uint16) templateKey { return templateKey(domain)<<16 | templateKey(id) }

// definition is a template in force, with the facts about it that would otherwise take a look at each field.
type definition struct {
	*Template
	shortest int  // the length of the shortest record
	checksum int  // the index of the messageMD5Checksum field, or -1
	isFixed  bool // no field has a variable length
}

func newDefinition(t *Template) *definition {
	return &definition{t, t.MinLength(), t.Index(MessageMD5Checksum), t.IsFixed()}
}

// Session decodes the messages of one transport session. It keeps the templates in force in each observation domain,
// and holds data that comes ahead of its template. One goroutine owns it, sets OnRecord and OnProblem, and calls End
// when the input has ended.
type Session struct {
	// Model describes the elements. The session adds those that its type records describe.
	Model Model
	// OnRecord gets each data record, which is valid during the call.
	OnRecord func(*Record)
	// OnProblem is told what was skipped. Decoding goes on.
	OnProblem func(error)
	// OnSet, if it is set, is offered each whole set of flow records, and may take it to Walk it later. It must copy
	// the DataSet, which is reused. The records of a set that it does not take go to OnRecord.
	OnSet func(*DataSet) (taken bool)
	// BeforeChange, if it is set, is called before each change to the templates, each options record and the records
	// of a cut set. Sets that OnSet has taken must be walked before it returns.
	BeforeChange func()
	// OnRelease, if it is set, gets each held set once its template has come, and may pass it to DecodeSet.
	// Otherwise the session decodes the set itself.
	OnRelease func(HeldSet)
	// Epoch is copied into each set that is held. The owner may change it, to tell later when a set came.
	Epoch int
	// Exporter is the address or the host name of the exporter that wrote the records, if that is known.
	Exporter string
	// ReducedLimits divides MaxSessionFields, MaxHeld and MaxElements by eight, for a session that is one among many.
	ReducedLimits bool
	// OptionsOnly skips flow records without decoding them.
	OptionsOnly bool

	templates  map[templateKey]*definition
	idsBySet   map[templateKey]map[uint16]struct{} // the ids in templates, by domain and by Template.SetID
	fieldCount int                                 // of all templates
	held       map[templateKey][]HeldSet           // by the template that they wait for
	heldBytes  int
	recent     [7]struct { // results of find, indexed by the key modulo 7; they spare most sets the map
		key templateKey
		*definition
	}
	assembled    map[string]*Template // the templates that Assemble has made, by their domain and encoding
	record       Record               // reused for each call of OnRecord
	set          DataSet              // reused for each call of OnSet
	hasChecksums bool
}

// undefined stands for a template that is not in force. Its Template is nil.
var undefined = &definition{checksum: -1}

// find returns the template in force, or undefined. It changes nothing, so goroutines that walk sets may call it.
func (s *Session) find(key templateKey) *definition { return cmp.Or(s.templates[key], undefined) }

// lookUp is a faster find. It writes to s.recent, so only the goroutine that owns s may call it.
func (s *Session) lookUp(key templateKey) *definition {
	recent := &s.recent[key%7]
	if recent.key != key || recent.definition == nil {
		recent.key, recent.definition = key, s.find(key)
	}
	return recent.definition
}

// HasChecksums reports whether a template with a checksum was ever defined.
func (s *Session) HasChecksums() bool { return s.hasChecksums }

// beginChange must precede each change to the templates or the model.
func (s *Session) beginChange() {
	if s.BeforeChange != nil {
		s.BeforeChange()
	}
	clear(s.recent[:])
}

// Template returns a template that is in force, or nil.
func (s *Session) Template(domain uint32, id uint16) *Template {
	return s.find(keyOf(domain, id)).Template
}

// Templates returns the templates that are in force in a domain, in the order of their ids.
func (s *Session) Templates(domain uint32) (templates []*Template) {
	for _, setID := range []uint16{TemplateSetID, OptionsSetID} {
		for id := range s.idsBySet[keyOf(domain, setID)] {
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

// scaledLimit returns a limit as it applies to this session; see ReducedLimits.
func (s *Session) scaledLimit(n int) int {
	if s.ReducedLimits {
		return n / 8
	}
	return n
}

// DecodeCut passes on the whole records of a message that is cut short, and returns how many of its bytes it has used.
// The records of the last, incomplete set go to OnRecord even if OnSet is set.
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
			s.beginChange() // so that the sets which OnSet has taken come first
			body, _ = s.decodeRecords(h, t, body[SetHeaderLength:])
		}
	}
	return len(message) - len(body)
}

// Decode passes on the records of one whole message. It stops at a broken set header, and reports it to OnProblem.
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

// DecodeSet takes in one set of the message that has the header h. It applies a template set, holds a data set whose
// template is not in force, and passes on the records of any other data set.
func (s *Session) DecodeSet(h Header, id uint16, content []byte) {
	switch t := s.lookUp(keyOf(h.Domain, id)); {
	case id == TemplateSetID || id == OptionsSetID:
		s.decodeTemplates(h.Domain, id, content)
	case id < MinTemplateID:
		s.OnProblem(fmt.Errorf("a set has the reserved id %d", id))
	case t.Template == nil:
		s.hold(HeldSet{h, id, content, s.Epoch})
	case s.OnSet != nil && !t.IsOptions() && s.offerSet(h, t, content):
	default:
		if _, err := s.decodeRecords(h, t, content); err != nil {
			s.OnProblem(fmt.Errorf("template %d: %w", t.ID, err))
		}
	}
}

// decodeRecords passes each record in b to OnRecord, and returns what follows the last whole record.
func (s *Session) decodeRecords(h Header, t *definition, b []byte) ([]byte, error) {
	if s.OptionsOnly && !t.IsOptions() {
		return nil, nil
	}
	r := &s.record
	r.Header = h
	r.Template = t.Template
	r.Session = s
	for len(b) >= t.shortest { // anything shorter is padding
		values, rest, err := t.Split(r.Values[:0], b)
		if err != nil {
			return b, err
		}
		r.Values = values
		r.Data, b = b[:len(b)-len(rest)], rest
		if t.IsOptions() {
			s.beginChange() // an options record may change the model, or what flows mean
			if err := s.Model.learn(r, s.scaledLimit(MaxElements)); err != nil {
				s.OnProblem(err)
			}
		}
		s.OnRecord(r)
	}
	return b, nil
}
