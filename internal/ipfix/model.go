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
	// Base, which may be nil, holds further elements, such as the user's. This Model never changes it.
	Base *Model

	byID     map[ElementID]Element
	byName   map[string]Element
	revision int // counts the changes to this model, without those to Base
}

// builtIn returns the Model of IANA's elements and their reverse counterparts. It is made on first use.
var builtIn = sync.OnceValue(func() *Model {
	m := &Model{}
	for _, e := range iana {
		m.put(e)
		reverseName := "reverse" + strings.ToUpper(e.Name[:1]) + e.Name[1:]
		m.put(Element{e.ID.Reverse(), reverseName, e.Type})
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

// put adds or replaces an element, without the checks of Add.
func (m *Model) put(e Element) {
	if m.byID == nil {
		m.byID, m.byName = map[ElementID]Element{}, map[string]Element{}
	}
	m.byID[e.ID], m.byName[e.Name] = e, e
	m.revision++
}

// layers yields the models to search, in order: the built-in one, m, and then each Base. A nil m has only the first.
func (m *Model) layers(yield func(*Model) bool) {
	for more := yield(builtIn()); more && m != nil; m = m.Base {
		more = yield(m)
	}
}

// Revision returns a number that grows with each change to m or its Base. A cache compares it to tell if it is stale.
func (m *Model) Revision() (sum int) {
	for ; m != nil; m = m.Base {
		sum += m.revision
	}
	return sum
}

// Element describes id, and reports whether it is known. An unknown element is Raw.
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

// Named finds an element by its name. A name in the form of ElementID.String gives a Raw element, known or not.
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

// Names returns the names of all known elements, IANA's first.
func (m *Model) Names() (names []string) {
	for layer := range m.layers {
		names = append(names, slices.Sorted(maps.Keys(layer.byName))...)
	}
	return names
}

// Added yields the names of the elements that were added to m itself, in no order.
func (m *Model) Added(yield func(string) bool) { maps.Keys(m.byName)(yield) }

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

// namePattern leaves the limit on the length to isName: a count in the pattern would cost every start 20 ms.
var namePattern = regexp.MustCompile(`^[\pL_][\pL\pN_.:-]*$`)

func isName(name string) bool {
	return utf8.RuneCountInString(name) <= 128 && namePattern.MatchString(name)
}

// Add adds an element. It fails if the name is invalid, if the model is full, or if the id or the name is known with
// another description. A vendor's name that IANA has too gets the enterprise number added: httpUserAgent_6871.
func (m *Model) Add(e Element) error {
	if !isName(e.Name) {
		return fmt.Errorf("%q is not a valid name: it takes a letter, "+
			"then up to 127 letters, digits, '_', '.', ':' and '-'", e.Name)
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

// Qualify returns e with a name that no other element of m has, as far as possible. While the name is taken, it
// appends the enterprise number and then the element number.
func (m *Model) Qualify(e Element) Element {
	for _, number := range []uint32{e.ID.Enterprise(), uint32(e.ID.Number())} {
		if other, taken := m.Named(e.Name); taken && other.ID != e.ID {
			e.Name = fmt.Sprintf("%.110s_%d", e.Name, number) // cut to stay a valid name
		}
	}
	return e
}
