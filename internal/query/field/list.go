package field

import (
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// List extracts named fields from records; each name is a column. Call Load for a record, and then the methods that
// append its values. One goroutine owns a List, and Fork makes one for another goroutine.
type List struct {
	Names []string
	Style Style
	// Parts is what Names need of a record's view.
	Parts view.Parts
	// Adjusts gives an element the value that it has for the record's view; see view.Flow.Adjust. It holds for
	// AppendValue and AppendValueAt.
	Adjusts bool

	shorts []*Short // by column; nil for a name that is not a short field

	// hasElements says whether any name may be an element's. It depends on the session's information model, so Load
	// works it out again when the session or the model's revision changes.
	hasElements bool
	session     *ipfix.Session
	revision    int

	schemas ipfix.Schemas
	picks   map[*ipfix.Schema]*directedPicks

	// These describe the current record.
	record   *ipfix.Record
	viewOf   view.Lazy
	schema   *ipfix.Schema
	directed *directedPicks // of the schema
	picked   []pick         // by column, for the current direction; nil unless hasElements
	scratch  []byte
	adjusted [8]byte
}

// directedPicks has each column's pick for a record as it is stored, and for the reply of a biflow.
type directedPicks struct{ forward, reply []pick }

// pick says which field of a schema a column reads, and as which element.
type pick struct {
	field int // an index into the schema; -1 if the schema lacks the column
	ipfix.Element
	isAdjusted bool
}

// NewList returns a List of the named fields. A name that is not a short field is taken for an element's key. If a
// record has an element with a short field's name, the element wins. NewList fails only for a malformed prefix, such
// as src/33.
func NewList(names []string, style Style) (*List, error) {
	l := &List{Names: names, Style: style}
	for _, name := range names {
		short, err := Named(name)
		if err != nil {
			return nil, err
		} else if short != nil {
			l.Parts |= short.Parts
		} else if e, isElement := new(ipfix.Model).Named(name); isElement {
			l.Parts |= view.PartsToAdjust(e.ID)
		}
		l.shorts = append(l.shorts, short)
	}
	return l, nil
}

// Fork returns a List with the same names and style, for another goroutine. l itself must not have been used, or the
// two would share the caches in its Style.
func (l *List) Fork() *List {
	return &List{Names: l.Names, Style: l.Style, Parts: l.Parts, Adjusts: l.Adjusts, shorts: l.shorts}
}

// Load makes r the current record. The List refers to r and its view until the next Load.
func (l *List) Load(r *ipfix.Record, viewOf view.Lazy) {
	l.record, l.viewOf = r, viewOf
	if model := &r.Session.Model; l.session != r.Session || l.revision != model.Revision() {
		l.session, l.revision = r.Session, model.Revision()
		l.schema, l.picked = nil, nil
		l.hasElements = slices.Contains(l.shorts, nil) || slices.ContainsFunc(l.Names, func(name string) bool {
			_, defined := model.Named(name)
			return defined
		})
	}
	if !l.hasElements {
		return
	}
	if schema := l.schemas.Of(r); schema != l.schema {
		if l.picks == nil || len(l.picks) > 256 {
			l.picks = map[*ipfix.Schema]*directedPicks{}
		}
		if l.picks[schema] == nil {
			l.picks[schema] = &directedPicks{forward: l.find(schema, l.Names)}
		}
		l.schema, l.directed = schema, l.picks[schema]
	}
	l.picked = l.directed.forward
}

// TurnToReply makes the elements of the current record stand for the reverse direction of its biflow, as ReplyElement
// says. The short fields go by the view that Load was given.
func (l *List) TurnToReply() {
	if l.picked == nil {
		return
	}
	if l.directed.reply == nil {
		names := slices.Clone(l.Names)
		for i, name := range names {
			if e, isElement := l.session.Model.Named(name); isElement && !e.Type.IsList() {
				e, _ = l.session.Model.Element(e.ID) // it may have been given by its number
				if reply := ReplyElement(&l.session.Model, l.record.Template, e); reply.ID != e.ID {
					names[i] = reply.Name
				}
			}
		}
		l.directed.reply = l.find(l.schema, names)
	}
	l.picked = l.directed.reply
}

// find locates each name in a schema. A name matches the field with that key. Failing that, an element's number
// matches the field of that element, and an unsigned element's name matches a field of up to 8 octets that goes by
// its number because it is longer than its type.
func (l *List) find(schema *ipfix.Schema, names []string) []pick {
	byKey := make(map[string]int, len(schema.Keys))
	byID := map[ipfix.ElementID]int{}
	for i, key := range slices.Backward(schema.Keys) { // so that the first of a repeated element wins
		byKey[key], byID[schema.Nodes[i].ID] = i, i
	}
	picks := make([]pick, len(names))
	for column, name := range names {
		picks[column].field = -1
		e, isElement := l.session.Model.Named(name)
		if i, ok := byKey[name]; ok {
			picks[column] = pick{field: i, Element: schema.Nodes[i].Element}
		} else if i, ok := byID[e.ID]; ok && isElement && e == ipfix.Raw(e.ID) {
			picks[column] = pick{field: i, Element: schema.Nodes[i].Element}
		} else if ok && isElement && e.Type.IsUnsigned() && l.record.Template.Fields[i].Length <= 8 {
			picks[column] = pick{field: i, Element: e}
		}
		picks[column].isAdjusted = l.Adjusts && view.PartsToAdjust(picks[column].ID) != 0
	}
	return picks
}

// Node returns the schema's node for a column of the current record, or nil if the column is not one of its
// elements.
func (l *List) Node(column int) *ipfix.Node {
	if l.picked == nil || l.picked[column].field < 0 {
		return nil
	}
	return &l.schema.Nodes[l.picked[column].field]
}

// AppendValue appends a column's Value for the current record, or nothing if the record lacks it. An options record
// has no short fields.
func (l *List) AppendValue(b []byte, column int) []byte {
	if l.picked != nil && l.picked[column].field >= 0 {
		p := &l.picked[column]
		if p.Type.IsList() {
			return l.Style.AppendField(append(b, byte(JSON)), l.record, l.schema, p.field)
		}
		value := l.record.Values[p.field]
		if p.isAdjusted && !l.record.Template.IsOptions() {
			value = l.viewOf().Adjust(p.ID, value, &l.adjusted)
		}
		return AppendScalar(b, p.Type, value)
	}
	if l.shorts[column] == nil || l.record.Template.IsOptions() {
		return b
	}
	return l.shorts[column].value(b, l.viewOf())
}

// HasEnds reports whether any column stands for either end of a flow, as host does.
func (l *List) HasEnds() bool {
	return slices.ContainsFunc(l.shorts, func(s *Short) bool { return s != nil && s.Ends != nil })
}

// AppendValueAt is AppendValue, except that a column that stands for either end has its value at the given end.
func (l *List) AppendValueAt(b []byte, column int, end flow.Side) []byte {
	if s := l.shorts[column]; s != nil && s.Ends != nil && l.Node(column) == nil && !l.record.Template.IsOptions() {
		return s.Ends[end].value(b, l.viewOf())
	}
	return l.AppendValue(b, column)
}

// ID returns the element whose code points name a column's values, or 0 if there is none.
func (l *List) ID(column int) ipfix.ElementID {
	if l.Names[column] == "proto" {
		return ipfix.ProtocolIdentifier
	}
	e, _ := new(ipfix.Model).Named(l.Names[column])
	return e.ID
}

// appendText appends a column's text in the List's style. It also returns the value's kind, and whether the record
// has the value.
func (l *List) appendText(b []byte, column int) (_ []byte, kind Kind, has bool) {
	if l.picked != nil && l.picked[column].field >= 0 {
		switch p := &l.picked[column]; {
		case p.Type.IsList():
			return l.Style.AppendField(b, l.record, l.schema, p.field), JSON, true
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
		if withMember, _, has := l.appendText(AppendKey(b, name), column); has {
			b = withMember
		}
	}
	return append(b, '}')
}

// AppendKey appends the key of an unfinished JSON object's next member, after a comma if one is needed. The key is
// not escaped.
func AppendKey(object []byte, key string) []byte {
	if object[len(object)-1] != '{' {
		object = append(object, ',')
	}
	object = append(object, '"')
	object = append(object, key...)
	return append(object, '"', ':')
}

// AppendCells appends the current record's cells for a table. Each ends in a zero byte, which no cell can contain.
func (l *List) AppendCells(b []byte) []byte {
	for column := range l.Names {
		b, _, _ = l.appendText(b, column)
		b = append(b, 0)
	}
	return b
}
