package ipfix

import "iter"

// Reference is a place where a list, or a templateId field, names a template.
type Reference struct {
	Template *Template // nil if it is not in force
	ID       []byte    // the two octets that name it, in the record
	// Guessed says that it is in an unknown element, which only looks like a list.
	Guessed bool
}

// maxUnneeded is the most fields of a template that an empty list is said to refer to.
const maxUnneeded = 256

// References yields those of all lists in r, at any depth.
func (r *Record) References(yield func(Reference) bool) {
	w := referenceWalk{r, yield}
	for i, f := range r.Template.Fields {
		v := r.Values[i]
		if f.ID == TemplateId && len(v) == 2 && r.subTemplate(v).Template != nil && !yield(Reference{Template: r.subTemplate(v).Template, ID: v}) || !w.value(f.ID, v, 0, false) {
			return
		}
	}
}

// referenceWalk has methods that report whether to go on.
type referenceWalk struct {
	*Record
	yield func(Reference) bool
}

func (w referenceWalk) value(id ElementID, v []byte, depth int, guessed bool) bool {
	if len(v) < 3 || depth >= MaxNesting {
		return true
	}
	t, known := w.Session.Model.typeOf(id)
	if !known {
		t, guessed = w.guess(v), true
	}
	switch t {
	case TypeBasicList:
		return w.members(v, depth+1, guessed)
	case TypeSubTemplateList:
		return w.group(v[1:3], v[3:], depth+1, guessed)
	case TypeSubTemplateMultiList:
		for group := range groups(v[1:]) {
			if group == nil || !w.group(group[:2], group[4:], depth+1, guessed) {
				return group == nil
			}
		}
	}
	return true
}

// groups yields those of a subTemplateMultiList with their headers, and nil for a broken one.
func groups(b []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(b) > 0 {
			if len(b) < 4 || int(be.Uint16(b[2:])) > len(b) {
				yield(nil)
				return
			}
			// RFC 6313, 4.5.3 gives an empty group the length 4 in one place and 0 in another.
			size := max(int(be.Uint16(b[2:])), 4)
			if !yield(b[:size]) {
				return
			}
			b = b[size:]
		}
	}
}

// guess returns the kind of list that an unknown value could be.
func (w referenceWalk) guess(v []byte) Type {
	isDefined := func(id []byte) bool { return w.subTemplate(id).Template != nil }
	switch {
	case Semantic(v[0]).Name() == "":
		return TypeOctetArray
	case !isDefined(v[1:]):
		return TypeBasicList
	}
	for group := range groups(v[1:]) {
		if group == nil || !isDefined(group) {
			return TypeSubTemplateList
		}
	}
	return TypeSubTemplateMultiList
}

func (w referenceWalk) members(v []byte, depth int, guessed bool) bool {
	f, rest, ok := parseField(v[1:])
	if t, known := w.Session.Model.typeOf(f.ID); !ok || f.Length == 0 || known && !t.IsList() {
		return true
	}
	for ok && len(rest) > 0 {
		v, rest, ok = cutValue(rest, f.Length)
		if !w.value(f.ID, v, depth, guessed) {
			return false
		}
	}
	return true
}

func (w referenceWalk) group(id, b []byte, depth int, guessed bool) bool {
	t := w.subTemplate(id)
	switch {
	case t.Template == nil:
		return len(b) == 0 || guessed || w.yield(Reference{ID: id})
	case len(b) < t.shortest && (len(b) > 0 || len(t.Fields) > maxUnneeded):
		return true
	case !w.yield(Reference{t.Template, id, guessed}):
		return false
	}
	for len(b) >= t.shortest {
		for _, f := range t.Fields {
			v, rest, ok := cutValue(b, f.Length)
			if !ok || !w.value(f.ID, v, depth, guessed) {
				return !ok
			}
			b = rest
		}
	}
	return true
}

// MayRefer reports whether any record of r's template can have References.
func (r *Record) MayRefer() bool {
	for _, f := range r.Template.Fields {
		if t, known := r.Session.Model.typeOf(f.ID); t.IsList() || !known && f.Length >= 3 || f.ID == TemplateId {
			return true
		}
	}
	return false
}
