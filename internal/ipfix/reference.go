package ipfix

import "iter"

// Reference is a place where a list, or a templateId field, names a template.
type Reference struct {
	Template *Template // nil if it is not in force
	ID       []byte    // the two octets of the template id: a subslice of the record's Data
	// Guessed is set if the reference is in the value of an unknown element, which only looks like a list.
	Guessed bool
}

// maxEmptyListFields is the most fields that a template may have for an empty list to count as a Reference to it. An
// empty list can be read without its template, so a few octets must not cause work on a huge one.
const maxEmptyListFields = 256

// minListLength is the length of a semantic and a template id. A shorter value names no template.
const minListLength = 3

// References yields the references in r's templateId fields and in its lists, down to MaxNesting. A templateId field,
// an empty list and a guessed list count only if their template is in force. The record must have its Values.
func (r *Record) References(yield func(Reference) bool) {
	w := referenceWalker{r, yield}
	for i, f := range r.Template.Fields {
		v := r.Values[i]
		if f.ID == TemplateId && len(v) == 2 {
			if t := r.subTemplate(v).Template; t != nil && !yield(Reference{Template: t, ID: v}) {
				return
			}
		}
		if !w.value(f.ID, v, 0, false) {
			return
		}
	}
}

// referenceWalker looks for references in the values of a record. Its methods value, members and group return false
// once yield has asked to stop. They pass over what is malformed.
type referenceWalker struct {
	*Record
	yield func(Reference) bool
}

// value walks the value of a field or of a list member, which lies inside depth lists.
func (w referenceWalker) value(id ElementID, v []byte, depth int, guessed bool) bool {
	if len(v) < minListLength || depth >= MaxNesting {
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
		for group := range multiListGroups(v[1:]) {
			if group != nil && !w.group(group[:2], group[4:], depth+1, guessed) {
				return false
			}
		}
	}
	return true
}

// multiListGroups yields each group of a subTemplateMultiList, starting with its template id and length. It gets the
// list's value without the semantic. For a broken group it yields nil, and ends.
func multiListGroups(b []byte) iter.Seq[[]byte] {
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

// guess returns the kind of list that the value of an unknown element could be, or TypeOctetArray.
func (w referenceWalker) guess(v []byte) Type {
	isDefined := func(id []byte) bool { return w.subTemplate(id).Template != nil }
	switch {
	case Semantic(v[0]).Name() == "":
		return TypeOctetArray
	case !isDefined(v[1:]):
		return TypeBasicList
	}
	for group := range multiListGroups(v[1:]) {
		if group == nil || !isDefined(group) {
			return TypeSubTemplateList
		}
	}
	return TypeSubTemplateMultiList
}

// members walks the members of a basicList, if they can be lists themselves.
func (w referenceWalker) members(v []byte, depth int, guessed bool) bool {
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

// group yields the reference to the template that id names, and walks the records of that template in b.
func (w referenceWalker) group(id, b []byte, depth int, guessed bool) bool {
	t := w.subTemplate(id)
	switch {
	case t.Template == nil:
		return len(b) == 0 || guessed || w.yield(Reference{ID: id})
	case len(b) < t.shortest && (len(b) > 0 || len(t.Fields) > maxEmptyListFields):
		return true
	case !w.yield(Reference{t.Template, id, guessed}):
		return false
	}
	for len(b) >= t.shortest {
		for _, f := range t.Fields {
			v, rest, ok := cutValue(b, f.Length)
			if !ok {
				return true
			}
			if !w.value(f.ID, v, depth, guessed) {
				return false
			}
			b = rest
		}
	}
	return true
}

// MayRefer reports whether any record of r's template can have References. It looks at each field, so callers remember
// the answer.
func (r *Record) MayRefer() bool {
	for _, f := range r.Template.Fields {
		t, known := r.Session.Model.typeOf(f.ID)
		if t.IsList() || !known && f.Length >= minListLength || f.ID == TemplateId {
			return true
		}
	}
	return false
}
