package ipfix

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"
)

// MaxElements is the most elements that can be added to a Model.
const MaxElements = 1 << 16

// Model is a set of element descriptions. It always holds IANA's elements and
// their reverse counterparts; the zero value holds only those.
type Model struct {
	// Base holds further elements, such as the user's, and is not changed.
	Base *Model

	byID     map[ElementID]Element
	byName   map[string]Element
	revision int
}

var builtIn = sync.OnceValue(func() *Model {
	m := &Model{}
	for _, e := range iana {
		m.put(e)
		m.put(Element{e.ID.Reverse(), "reverse" + strings.ToUpper(e.Name[:1]) + e.Name[1:], e.Type})
	}
	return m
})

// byNumber finds IANA's elements faster than a map does.
var byNumber = func() (index [1024]*Element) {
	for i := range iana {
		index[iana[i].ID] = &iana[i]
	}
	return index
}()

func (m *Model) put(e Element) {
	if m.byID == nil {
		m.byID, m.byName = map[ElementID]Element{}, map[string]Element{}
	}
	m.byID[e.ID], m.byName[e.Name] = e, e
	m.revision++
}

func (m *Model) layers(yield func(*Model) bool) {
	for more := yield(builtIn()); more && m != nil; m = m.Base {
		more = yield(m)
	}
}

// Revision grows with each change to m or its base.
func (m *Model) Revision() (sum int) {
	for ; m != nil; m = m.Base {
		sum += m.revision
	}
	return sum
}

// Element describes id. An unknown element is Raw.
func (m *Model) Element(id ElementID) (Element, bool) {
	if e, known := m.find(id); known {
		return e, true
	}
	return Raw(id), false
}

func (m *Model) typeOf(id ElementID) (Type, bool) {
	e, known := m.find(id)
	return e.Type, known
}

func (m *Model) find(id ElementID) (e Element, known bool) {
	if id < ElementID(len(byNumber)) && byNumber[id] != nil {
		return *byNumber[id], true
	}
	for layer := range m.layers {
		e, known = layer.byID[id]
		if known {
			break
		}
	}
	return e, known
}

// Named finds an element by its name. A number gives a Raw one.
func (m *Model) Named(name string) (e Element, ok bool) {
	for layer := range m.layers {
		e, ok = layer.byName[name]
		if ok {
			return e, true
		}
	}
	id, ok := ParseElementID(name)
	if !ok {
		return Element{}, false
	}
	return Raw(id), true
}

// Names returns all names.
func (m *Model) Names() (names []string) {
	for layer := range m.layers {
		names = append(names, slices.Sorted(maps.Keys(layer.byName))...)
	}
	return names
}

// ParseElementID undoes ElementID.String.
func ParseElementID(text string) (ElementID, bool) {
	owner, number, ok := strings.Cut(text, "/")
	if !ok {
		owner, number = "0", text
	}
	enterprise, err1 := strconv.ParseUint(owner, 10, 32)
	n, err2 := strconv.ParseUint(number, 10, 15)
	return EnterpriseID(uint32(enterprise), uint16(n)), err1 == nil && err2 == nil
}

// A count in the pattern would cost every start 20 ms.
var namePattern = regexp.MustCompile(`^[\pL_][\pL\pN_.:-]*$`)

func isName(name string) bool {
	return utf8.RuneCountInString(name) <= 128 && namePattern.MatchString(name)
}

// Add adds an element. Nothing that is known can be redefined. A vendor's name
// that IANA has too gets the enterprise number added: httpUserAgent_6871.
func (m *Model) Add(e Element) error {
	if !isName(e.Name) {
		return fmt.Errorf("%q is no name: it takes a letter, then up to 127 letters, digits, '_', '.', ':' and '-'", e.Name)
	}
	e = builtIn().Qualify(e)
	old, known := m.Element(e.ID)
	if !known {
		old, known = m.Named(e.Name)
	}
	switch {
	case known && old != e:
		return fmt.Errorf("it contradicts %s(%v)<%v>", old.Name, old.ID, old.Type)
	case !known && len(m.byID) == MaxElements:
		return fmt.Errorf("there are more than %d elements", MaxElements)
	case !known:
		m.put(e)
	}
	return nil
}

// Qualify adds numbers to a name for as long as another element has it.
func (m *Model) Qualify(e Element) Element {
	for _, number := range []uint32{e.ID.Enterprise(), uint32(e.ID.Number())} {
		if other, taken := m.Named(e.Name); taken && other.ID != e.ID {
			e.Name = fmt.Sprintf("%.110s_%d", e.Name, number)
		}
	}
	return e
}

// Described returns the element of a type record (RFC 5610, 3.9), if r is one.
func (r *Record) Described() (Element, bool) {
	number, typ := r.Value(InformationElementId), r.Value(InformationElementDataType)
	if !r.Template.IsOptions() || number == nil || len(typ) != 1 || Type(typ[0]) >= Types {
		return Element{}, false
	}
	id := EnterpriseID(uint32(Unsigned(r.Value(PrivateEnterpriseNumber))), uint16(Unsigned(number))&^enterpriseBit)
	name := strings.TrimRight(string(r.Value(InformationElementName)), "\x00")
	if !isName(name) {
		name = "element" + strings.ReplaceAll(id.String(), "/", "_")
	}
	return Element{id, name, Type(typ[0])}, true
}

// learn takes in a type record, if r is one. An element that gets two different
// descriptions becomes unknown again.
func (m *Model) learn(r *Record, limit int) error {
	e, ok := r.Described()
	if !ok {
		return nil
	}
	old, ours := m.byID[e.ID]
	if !ours && len(m.byID) >= limit {
		return fmt.Errorf("the type record of %v is past the limit of %d", e.ID, limit)
	}
	if m.Add(m.Qualify(e)) != nil && ours {
		delete(m.byName, old.Name)
		m.byID[e.ID] = Raw(e.ID)
		m.revision++
	}
	return nil
}

// TypeRecordScopes is the number of scope fields at the start of a TypeRecord.
const TypeRecordScopes = 2

// TypeRecord returns the fields of the type record (RFC 5610) that describes e.
func TypeRecord(e Element) []Node {
	node := func(id ElementID, value []byte) Node { return Node{Element: builtIn().byID[id], Value: value} }
	return []Node{
		node(PrivateEnterpriseNumber, AppendUnsigned(nil, uint64(e.ID.Enterprise()), 4)),
		node(InformationElementId, AppendUnsigned(nil, uint64(e.ID.Number()), 2)),
		node(InformationElementDataType, []byte{byte(e.Type)}),
		node(InformationElementName, []byte(e.Name)),
		// These say nothing, but libfixbuf takes no type record without them.
		node(InformationElementSemantics, []byte{0}),
		node(InformationElementUnits, make([]byte, 2)),
		node(InformationElementRangeBegin, make([]byte, 8)),
		node(InformationElementRangeEnd, make([]byte, 8)),
		node(InformationElementDescription, nil),
	}
}
