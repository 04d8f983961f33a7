package selector

// This file reads, for a filter, the short fields and the elements of a record.

import (
	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
)

// fieldReader implements filter.FieldReader for one direction of the current record.
type fieldReader struct {
	record  *ipfix.Record
	view    *view.Flow
	isReply bool // view is the reverse direction, as a flow of its own
	remarks *Remarks

	// The plans hold while the session and its elements stay the same.
	session  *ipfix.Session
	revision int
	plans    ipfix.TemplateCache[*[]*elementPlan] // by twice the field's index, plus 1 for a reply

	values   filter.Values
	scratch  []byte
	adjusted [8]byte
}

// elementPlan says where the records of one template have an element.
type elementPlan struct {
	element    ipfix.Element // as the session knows it
	fields     []plannedField
	isAdjusted bool // see view.Flow.Adjust
}

// plannedField is a field of the wanted element, or a list that may have the element in it.
type plannedField struct {
	index    int
	from, to int // its offsets in a record; both 0 if the template has a field of variable length
	listType ipfix.Type
	isWanted bool
}

// Values implements filter.FieldReader. An element with the name of a short field takes its place, as in field.List.
func (fr *fieldReader) Values(asked filter.Field) *filter.Values {
	f, v := asked.(*namedField), &fr.values
	v.Numbers, v.Addresses, v.Texts = v.Numbers[:0], v.Addresses[:0], v.Texts[:0]
	if plan := fr.planOf(f); len(plan.fields) > 0 {
		fr.addElement(f, plan)
		return v
	}
	fr.scratch = fr.scratch[:0]
	for i := range f.shorts {
		start := len(fr.scratch)
		fr.scratch = f.shorts[i].AppendValue(fr.scratch, fr.view)
		addShort(v, fr.scratch[start:])
	}
	return v
}

func (fr *fieldReader) planOf(f *namedField) *elementPlan {
	r := fr.record
	if revision := r.Session.Model.Revision(); r.Session != fr.session || revision != fr.revision {
		fr.session, fr.revision, fr.plans = r.Session, revision, ipfix.TemplateCache[*[]*elementPlan]{}
	}
	plans, found := fr.plans.Get(r.Template)
	if !found {
		plans = new([]*elementPlan)
		fr.plans.Put(r.Template, plans)
	}
	at := 2 * f.index
	if fr.isReply {
		at++
	}
	for len(*plans) <= at {
		*plans = append(*plans, nil)
	}
	if (*plans)[at] == nil {
		(*plans)[at] = newElementPlan(f, &r.Session.Model, r.Template, fr.isReply)
	}
	return (*plans)[at]
}

func newElementPlan(f *namedField, m *ipfix.Model, t *ipfix.Template, isReply bool) *elementPlan {
	e, isNamed := elementOf(m, f.name)
	if _, isTaken := m.Element(f.element.ID); !isNamed && (isTaken || f.shorts != nil) {
		return &elementPlan{}
	} else if !isNamed { // the file has no type record for the element
		e = f.element
	}
	if isReply {
		e = field.ReplyElement(m, t, e)
	}
	if f.class == octetsClass && f.element.Type == ipfix.TypeOctetArray && !e.Type.IsList() {
		e.Type = ipfix.TypeOctetArray // an element that was typed by its number, and its value in hexadecimal
	}
	plan := &elementPlan{element: e, isAdjusted: view.PartsToAdjust(e.ID) != 0}
	offset, occurrence := 0, 0
	for i, spec := range t.Fields {
		declared, _ := m.Element(spec.ID)
		planned := plannedField{index: i, listType: declared.Type, isWanted: spec.ID == e.ID}
		if t.IsFixed() {
			planned.from, planned.to = offset, offset+int(spec.Length)
		}
		offset += int(spec.Length)
		if planned.isWanted {
			occurrence++
		}
		mayContain := declared.Type.IsList() && f.occurrence == 0 && f.shorts == nil
		if planned.isWanted && (f.occurrence == 0 || f.occurrence == occurrence) || mayContain {
			plan.fields = append(plan.fields, planned)
		}
	}
	return plan
}

// addElement adds the element's values, from fields of its own and from any list.
func (fr *fieldReader) addElement(f *namedField, plan *elementPlan) {
	r := fr.record
	var tree []ipfix.Node
	for _, planned := range plan.fields {
		var value []byte
		if planned.to > 0 {
			value = r.Data[planned.from:planned.to]
		} else {
			r.Fill()
			value = r.Values[planned.index]
		}
		if !planned.listType.IsList() {
			if plan.isAdjusted {
				value = fr.view.Adjust(plan.element.ID, value, &fr.adjusted)
			}
			fr.add(f, plan.element.Type, value)
		} else if planned.listType != ipfix.TypeBasicList || !fr.addFlatList(f, plan, planned.isWanted, value) {
			if r.Fill(); tree == nil {
				tree = r.Tree()
			}
			fr.addNode(f, plan, &tree[planned.index], false)
		}
	}
}

// addFlatList adds the members of a basicList if they or the list are wanted. It reports false for a list of lists.
func (fr *fieldReader) addFlatList(f *namedField, plan *elementPlan, isWanted bool, value []byte) bool {
	list, err := ipfix.ParseList(value)
	if err != nil {
		return true // the record's check reports the damage
	}
	member, _ := fr.session.Model.Element(list.Field.ID)
	if member.Type.IsList() {
		return false
	} else if member.ID == plan.element.ID {
		member, isWanted = plan.element, true
	}
	for v := range list.Values {
		if isWanted {
			fr.add(f, member.Type, v)
		}
	}
	return true
}

// addNode adds the wanted values at any depth of a list. inWanted says that n is a member of the wanted list.
func (fr *fieldReader) addNode(f *namedField, plan *elementPlan, n *ipfix.Node, inWanted bool) {
	isWanted := n.ID == plan.element.ID
	switch {
	case n.Type.IsList():
	case isWanted && !plan.element.Type.IsList():
		fr.add(f, plan.element.Type, n.Value)
	case inWanted:
		fr.add(f, n.Type, n.Value)
	}
	for i := range n.Members {
		fr.addNode(f, plan, &n.Members[i], isWanted)
	}
	for _, group := range n.Groups {
		for _, record := range group {
			for i := range record {
				fr.addNode(f, plan, &record[i], false)
			}
		}
	}
}

// add adds a value of type t, unless the filter's values are of another class.
func (fr *fieldReader) add(f *namedField, t ipfix.Type, value []byte) {
	if classOf(field.Kind(t)) == f.class {
		addEncoded(&fr.values, t, value)
	} else if fr.remarks != nil && fr.remarks.mistyped.Load() == nil {
		fr.remarks.mistyped.Store(&f.name)
	}
}
