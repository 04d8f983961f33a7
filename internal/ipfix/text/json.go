package text

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/ipfix"
)

// The keys that tell what is in a record's header or template.
const (
	ScopesKey     = "@scopes"
	DomainKey     = "@domain"
	ExportTimeKey = "@exportTime"
	// DefaultDomain is the observation domain of a record that names none.
	DefaultDomain = 1
)

// JSON writes records as JSON objects. One goroutine owns it.
type JSON struct {
	Names   bool           // for code points
	Fields  []string       // the keys to write, in this order; nil for all
	Headers bool           // what converting back needs
	Zone    *time.Location // gives the times of Cells an offset; nil for none

	plans map[*ipfix.Template]*plan
}

// plan is what is known of a template's fields before their values are.
type plan struct {
	revision int
	fields   []planned
	// dynamic says that a key depends on a value.
	dynamic bool
}

type planned struct {
	ipfix.Element
	key string // with a comma, quotes and a colon
}

func (j *JSON) plan(r *ipfix.Record) *plan {
	model := &r.Session.Model
	if p := j.plans[r.Template]; p != nil && p.revision == model.Revision() {
		return p
	}
	if j.plans == nil || len(j.plans) > 256 {
		j.plans = map[*ipfix.Template]*plan{}
	}
	p, nodes := &plan{revision: model.Revision()}, make([]ipfix.Node, len(r.Values))
	for i, f := range r.Template.Fields {
		nodes[i].Element, _ = model.Element(f.ID)
		p.dynamic = p.dynamic || nodes[i].Type.IsList()
	}
	for i, key := range model.Keys(nodes) {
		p.fields = append(p.fields, planned{nodes[i].Element, `,"` + key + `":`})
	}
	j.plans[r.Template] = p
	return p
}

// AppendRecord appends r as one object.
func (j *JSON) AppendRecord(b []byte, r *ipfix.Record) []byte {
	start := len(b)
	b = j.appendHeader(b, r)
	if quick, ok := j.appendPlanned(b, r); ok {
		b = quick
	} else {
		b = j.appendFields(b, &r.Session.Model, r.Tree(), j.Fields)
	}
	return closeWith(b, start, "{}")
}

// closeWith encloses the members from start on, each of which has a comma before it.
func closeWith(b []byte, start int, brackets string) []byte {
	if len(b) == start {
		return append(b, brackets...)
	}
	b[start] = brackets[0]
	return append(b, brackets[1])
}

// NeedsExportTime reports whether a record's times count from its message's.
func NeedsExportTime(t *ipfix.Template) bool {
	return t.Index(ipfix.FlowStartDeltaMicroseconds) >= 0 || t.Index(ipfix.FlowEndDeltaMicroseconds) >= 0
}

func (j *JSON) appendHeader(b []byte, r *ipfix.Record) []byte {
	number := func(key string, n uint32) { b = strconv.AppendUint(append(b, `,"`+key+`":`...), uint64(n), 10) }
	if r.Template.IsOptions() && j.Fields == nil {
		number(ScopesKey, uint32(r.Template.Scopes))
	}
	if j.Headers && r.Header.Domain != DefaultDomain {
		number(DomainKey, r.Header.Domain)
	}
	if j.Headers && NeedsExportTime(r.Template) {
		number(ExportTimeKey, r.Header.ExportTime)
	}
	return b
}

// appendPlanned writes the usual record, without allocating: one that has no
// lists and no invalid values.
func (j *JSON) appendPlanned(b []byte, r *ipfix.Record) ([]byte, bool) {
	p := j.plan(r)
	if p.dynamic || j.Fields != nil {
		return b, false
	}
	for i, v := range r.Values {
		f := &p.fields[i]
		if !f.Type.Valid(v) {
			return b, false
		}
		b = j.appendScalar(append(b, f.key...), &f.Element, v)
	}
	return b, true
}

func (j *JSON) appendFields(b []byte, m *ipfix.Model, nodes []ipfix.Node, only []string) []byte {
	keys := m.Keys(nodes)
	field := func(i int) {
		_, implied := m.Key(&nodes[i])
		b = j.appendNode(append(append(append(b, `,"`...), keys[i]...), `":`...), m, &nodes[i], implied)
	}
	for i := 0; only == nil && i < len(keys); i++ {
		field(i)
	}
	for _, key := range only {
		if i := slices.Index(keys, key); i >= 0 {
			field(i)
		} else if n, ok := standIn(m, nodes, key); ok {
			b = j.appendNode(append(append(append(b, `,"`...), key...), `":`...), m, &n, false)
		}
	}
	return b
}

// standIn finds a field that is asked for by its number and goes by its name, or
// an integer that goes by its number because it is longer than its type.
func standIn(m *ipfix.Model, nodes []ipfix.Node, key string) (ipfix.Node, bool) {
	e, ok := m.Named(key)
	i := slices.IndexFunc(nodes, func(n ipfix.Node) bool { return n.ID == e.ID })
	switch {
	case !ok || i < 0:
		return ipfix.Node{}, false
	case e == ipfix.Raw(e.ID):
		return nodes[i], true
	}
	return ipfix.Node{Element: e, Value: nodes[i].Value}, e.Type.IsUnsigned() && ipfix.TypeUnsigned64.Fits(len(nodes[i].Value))
}

func (j *JSON) appendNode(b []byte, m *ipfix.Model, n *ipfix.Node, implied bool) []byte {
	if !n.Type.IsList() {
		return j.appendScalar(b, &n.Element, n.Value)
	}
	b = append(b, `{"semantic":`...)
	if n.Semantic.Name() != "" {
		b = strconv.AppendQuote(b, n.Semantic.Name())
	} else {
		b = strconv.AppendUint(b, uint64(n.Semantic), 10)
	}
	if n.Type == ipfix.TypeBasicList && !implied {
		b = append(b, `,"element":"`+n.Member.Name+`"`...)
	}
	b = append(b, `,"values":`...)
	if n.Type == ipfix.TypeSubTemplateList {
		return append(j.appendGroup(b, m, n.Groups[0]), '}')
	}
	start := len(b)
	for i := range n.Members {
		b = j.appendNode(append(b, ','), m, &n.Members[i], false)
	}
	for _, group := range n.Groups {
		b = j.appendGroup(append(b, ','), m, group)
	}
	return append(closeWith(b, start, "[]"), '}')
}

func (j *JSON) appendGroup(b []byte, m *ipfix.Model, records [][]ipfix.Node) []byte {
	start := len(b)
	for _, nodes := range records {
		b = append(b, ',')
		record := len(b)
		b = closeWith(j.appendFields(b, m, nodes, nil), record, "{}")
	}
	return closeWith(b, start, "[]")
}

// appendScalar uses JSON's own numbers, booleans and strings where they fit.
func (j *JSON) appendScalar(b []byte, e *ipfix.Element, v []byte) []byte {
	switch t := e.Type; {
	case j.Names && codeName(e.ID, t, v) != "":
		return strconv.AppendQuote(b, codeName(e.ID, t, v))
	case t.IsUnsigned() || t.IsSigned() || t == ipfix.TypeBoolean:
		return AppendValue(b, t, v)
	case t == ipfix.TypeString:
		return append(escape.Append(append(b, '"'), trimPadding(v), true), '"')
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		if text := AppendValue(b, t, v); text[len(text)-1] <= '9' { // neither NaN nor infinite
			return text
		}
	}
	return append(AppendValue(append(b, '"'), e.Type, v), '"')
}

// Cells returns the keys of r's fields, and their values as text that is safe
// to display. A list is given as JSON.
func (j *JSON) Cells(r *ipfix.Record) (keys, cells []string, nodes []ipfix.Node) {
	m, nodes := &r.Session.Model, r.Tree()
	cells = make([]string, len(nodes))
	for i := range nodes {
		cells[i] = j.cell(m, &nodes[i])
	}
	return m.Keys(nodes), cells, nodes
}

func (j *JSON) cell(m *ipfix.Model, n *ipfix.Node) string {
	switch {
	case n.Type.IsList():
		_, implied := m.Key(n)
		return string(j.appendNode(nil, m, n, implied))
	case n.Type == ipfix.TypeString:
		return string(escape.Append(nil, trimPadding(n.Value), false))
	case j.Names && codeName(n.ID, n.Type, n.Value) != "":
		return codeName(n.ID, n.Type, n.Value)
	case j.Zone != nil && n.Type.IsTime():
		decimals := strings.TrimSuffix("."+strings.Repeat("000", int(n.Type-ipfix.TypeDateTimeSeconds)), ".")
		return n.Type.Time(n.Value).In(j.Zone).Format("2006-01-02T15:04:05" + decimals + "Z07:00")
	}
	return string(AppendValue(nil, n.Type, n.Value))
}
