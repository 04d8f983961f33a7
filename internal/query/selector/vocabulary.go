package selector

// This file offers the short fields and the elements to a filter, by their names.

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
)

// Vocabulary implements filter.Fields, for one filter. The zero value has the short fields, IANA's elements and the
// probe's own.
type Vocabulary struct {
	// Elements, which may be nil, are the user's.
	Elements *ipfix.Model
	// Now gives the zone and the present moment for the times that are typed.
	Now time.Time
	// Search, which may be nil, is called for a name that is otherwise unknown. It shows isFound the elements that the
	// inputs define, until that reports true.
	Search func(name string, isFound func(*ipfix.Model) bool) error

	found map[string]*namedField
	seen  map[string]bool // names that Search has shown, for suggestions
}

// namedField is a short field or an element that a filter tests. It is not changed once it is made.
type namedField struct {
	name   string
	index  int // among the fields of its Vocabulary
	class  class
	syntax *filter.Syntax

	// shorts has the short field, or its two ends. It is empty for an element.
	shorts []field.Short
	// element is the element, or for a key such as egressInterfaceList that of the members.
	element ipfix.Element
	// occurrence is 2 for a key such as minimumTTL#2, and 0 if every field of the element counts.
	occurrence int
}

// Syntax implements filter.Field.
func (f *namedField) Syntax() *filter.Syntax { return f.syntax }

// parts returns the parts of a view that the field reads.
func (f *namedField) parts() (parts view.Parts) {
	for i := range f.shorts {
		parts |= f.shorts[i].Parts
	}
	return parts | view.PartsToAdjust(f.element.ID)
}

// Find implements filter.Fields.
func (v *Vocabulary) Find(name string) (filter.Field, error) {
	if f := v.found[name]; f != nil {
		return f, nil
	}
	f, err := v.describe(name)
	if err != nil {
		return nil, err
	} else if f == nil {
		return nil, synonymError(name)
	}
	if v.found == nil {
		v.found = map[string]*namedField{}
	}
	f.name, f.index = name, len(v.found)
	f.syntax.OfPacket = packetFields[name]
	v.found[name] = f
	return f, nil
}

// describe returns the field with a name, or nil if there is none.
func (v *Vocabulary) describe(name string) (*namedField, error) {
	short, err := field.Named(name)
	if err != nil {
		return nil, err
	} else if short != nil {
		f := &namedField{shorts: short.Ends}
		if short.Ends == nil {
			f.shorts = []field.Short{*short}
		}
		f.class, f.syntax = classOf(f.shorts[0].Kind), shortSyntax(name, f.shorts[0].Kind, v.Now)
		return f, nil
	}
	e, isKnown := elementOf(v.Elements, name)
	if !isKnown {
		e, isKnown = elementOf(ownElements(), name)
	}
	if !isKnown && v.Search != nil {
		err = v.Search(name, func(m *ipfix.Model) bool {
			v.remember(m)
			e, isKnown = elementOf(m, name)
			return isKnown
		})
	}
	if !isKnown || err != nil {
		return nil, err
	}
	return v.describeElement(name, e)
}

func (v *Vocabulary) describeElement(name string, e ipfix.Element) (f *namedField, err error) {
	f = &namedField{element: e}
	if _, number, isRepeated := strings.Cut(name, "#"); isRepeated {
		if f.occurrence, err = strconv.Atoi(number); err != nil || f.occurrence < 1 {
			return nil, fmt.Errorf("a number must follow the #, as in %s#2 for the second such field", e.Name)
		}
	}
	switch {
	case e.ID == ipfix.BasicList || e.Type.IsList() && e.Type != ipfix.TypeBasicList:
		return nil, fmt.Errorf("%s has other elements in it: name the one to test", e.Name)
	case strings.HasSuffix(e.Name, "ExtendedCommunityList") || strings.HasSuffix(e.Name, "LargeCommunityList"):
		e.Type = ipfix.TypeOctetArray
	case e.Type.IsList(): // a list with a name of its own does not say what its members are
		e.Type = ipfix.TypeUnsigned64
	case e.ID == ipfix.SamplerId: // NetFlow v9 gives it more than IPFIX's one octet
		e.Type = ipfix.TypeUnsigned32
	}
	f.class, f.syntax = classOf(field.Kind(e.Type)), elementSyntax(e, v.Now)
	return f, nil
}

// elementOf returns the element that a key names, or for a key such as egressInterfaceList that of the members.
func elementOf(m *ipfix.Model, key string) (ipfix.Element, bool) {
	n, ok := m.FromKey(key)
	e := n.Element
	if n.Member.Name != "" {
		e = n.Member
	}
	e, _ = m.Element(e.ID) // a known element keeps its type when it goes by its number
	return e, ok
}

// ownElements returns the elements that the probe writes. A filter knows them without a look at the files, so it can
// test them in a stream, and in a period that happens to have none.
func ownElements() *ipfix.Model {
	m := &ipfix.Model{}
	for _, e := range flowipfix.EnterpriseElements() {
		_ = m.Add(e) // their names are valid and distinct
	}
	return m
}

// remember keeps the names of a model's elements for suggestions.
func (v *Vocabulary) remember(m *ipfix.Model) {
	if v.seen == nil {
		v.seen = map[string]bool{}
	}
	for name := range m.Added {
		if len(v.seen) < ipfix.MaxElements {
			v.seen[name] = true
		}
	}
}

// synonymError returns an error if name is another tool's word for a short field, and otherwise nil.
func synonymError(name string) error {
	for i := range field.Shorts {
		if short := &field.Shorts[i]; slices.Contains(short.Synonyms, strings.ToLower(name)) {
			return fmt.Errorf("%q is no known field or element (did you mean %q?)", name, short.Name)
		}
	}
	return nil
}

// Names implements filter.Fields.
func (v *Vocabulary) Names() []string {
	v.remember(ownElements())
	return slices.Concat(field.Names(), v.Elements.Names(), slices.Sorted(maps.Keys(v.seen)))
}
