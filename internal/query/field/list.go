package field

import (
	"slices"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// List picks some fields out of records. One goroutine owns it.
type List struct {
	Names []string
	Style Style
	// Parts is what its short fields need of a view.
	Parts view.Parts

	shorts   []*Short // nil for an element
	elements bool     // some names are those of elements, as far as is known
	session  *ipfix.Session
	revision int

	shapes ipfix.Schemas
	picks  map[*ipfix.Schema][]pick
	// Of the current record:
	record  *ipfix.Record
	viewOf  view.Lazy
	shape   *ipfix.Schema
	picked  []pick
	scratch []byte
}

// pick is where a shape has a name, and as what.
type pick struct {
	field int // -1 if it hasn't
	ipfix.Element
}

// NewList takes any name that is no short field's for an element's key. An
// element that a file defines under a short field's name takes its place.
func NewList(names []string, style Style) (*List, error) {
	l := &List{Names: names, Style: style}
	for _, name := range names {
		short, err := Named(name)
		if err != nil {
			return nil, err
		} else if short != nil {
			l.Parts |= short.Parts
		}
		l.shorts = append(l.shorts, short)
	}
	return l, nil
}

// Fork returns a List like l, for another goroutine.
func (l *List) Fork() *List {
	return &List{Names: l.Names, Style: l.Style, Parts: l.Parts, shorts: l.shorts}
}

// Load makes a record the current one.
func (l *List) Load(r *ipfix.Record, viewOf view.Lazy) {
	l.record, l.viewOf = r, viewOf
	if model := &r.Session.Model; l.session != r.Session || l.revision != model.Revision() {
		l.session, l.revision, l.shape, l.picked = r.Session, model.Revision(), nil, nil
		l.elements = slices.Contains(l.shorts, nil) || slices.ContainsFunc(l.Names, func(name string) bool {
			_, defined := model.Named(name)
			return defined
		})
	}
	if !l.elements {
		return
	}
	if shape := l.shapes.Of(r); shape != l.shape {
		if l.picks == nil || len(l.picks) > 256 {
			l.picks = map[*ipfix.Schema][]pick{}
		}
		if l.picks[shape] == nil {
			l.picks[shape] = l.find(shape)
		}
		l.shape, l.picked = shape, l.picks[shape]
	}
}

// find also takes an element by its number, and by its name an integer that is longer than its type.
func (l *List) find(shape *ipfix.Schema) []pick {
	byKey, byID := make(map[string]int, len(shape.Keys)), map[ipfix.ElementID]int{}
	for i, key := range slices.Backward(shape.Keys) {
		byKey[key], byID[shape.Nodes[i].ID] = i, i
	}
	picks := make([]pick, len(l.Names))
	for column, name := range l.Names {
		picks[column].field = -1
		e, isElement := l.session.Model.Named(name)
		if i, ok := byKey[name]; ok {
			picks[column] = pick{i, shape.Nodes[i].Element}
		} else if i, ok := byID[e.ID]; ok && isElement && e == ipfix.Raw(e.ID) {
			picks[column] = pick{i, shape.Nodes[i].Element}
		} else if ok && isElement && e.Type.IsUnsigned() && l.record.Template.Fields[i].Length <= 8 {
			picks[column] = pick{i, e}
		}
	}
	return picks
}

// Node returns the field of the current record that a column stands for, or nil.
func (l *List) Node(column int) *ipfix.Node {
	if l.picked == nil || l.picked[column].field < 0 {
		return nil
	}
	return &l.shape.Nodes[l.picked[column].field]
}

// AppendValue appends a column's Value.
func (l *List) AppendValue(b []byte, column int) []byte {
	if l.picked != nil && l.picked[column].field >= 0 {
		p := &l.picked[column]
		if p.Type.IsList() {
			return l.Style.AppendField(append(b, byte(JSON)), l.record, l.shape, p.field)
		}
		return AppendScalar(b, p.Type, l.record.Values[p.field])
	}
	if l.shorts[column] == nil || l.record.Template.IsOptions() {
		return b
	}
	return l.shorts[column].value(b, l.viewOf())
}

// ID returns the element whose code points a column has, or 0.
func (l *List) ID(column int) ipfix.ElementID {
	if l.Names[column] == "proto" {
		return ipfix.ProtocolIdentifier
	}
	e, _ := new(ipfix.Model).Named(l.Names[column])
	return e.ID
}

// appendText appends a column's text, and returns its kind and whether the record has it.
func (l *List) appendText(b []byte, column int) (_ []byte, kind Kind, has bool) {
	if l.picked != nil && l.picked[column].field >= 0 {
		switch p := &l.picked[column]; {
		case p.Type.IsList():
			return l.Style.AppendField(b, l.record, l.shape, p.field), JSON, true
		case l.Style.AsJSON:
			return l.Style.AppendScalar(b, &p.Element, l.record.Values[p.field]), Kind(p.Type), true
		default:
			return l.Style.AppendCell(b, &p.Element, l.record.Values[p.field]), Kind(p.Type), true
		}
	}
	if l.shorts[column] == nil {
		return b, 0, false
	}
	if l.scratch = l.AppendValue(l.scratch[:0], column); len(l.scratch) == 0 {
		return b, 0, false
	}
	var id ipfix.ElementID
	if l.Style.Names {
		id = l.ID(column)
	}
	return l.Style.Append(b, l.scratch, id), Kind(l.scratch[0]), true
}

// AppendObject appends the current record as JSON, without the fields that it lacks.
func (l *List) AppendObject(b []byte) []byte {
	b = append(b, '{')
	for column, name := range l.Names {
		if longer, _, has := l.appendText(AppendKey(b, name), column); has {
			b = longer
		}
	}
	return append(b, '}')
}

// AppendKey appends the key of an object's next member.
func AppendKey(object []byte, key string) []byte {
	if object[len(object)-1] != '{' {
		object = append(object, ',')
	}
	return append(append(append(object, '"'), key...), '"', ':')
}

// AppendCells appends the current record's cells, each ended by a zero, which no cell holds.
func (l *List) AppendCells(b []byte) []byte {
	for column := range l.Names {
		b, _, _ = l.appendText(b, column)
		b = append(b, 0)
	}
	return b
}
