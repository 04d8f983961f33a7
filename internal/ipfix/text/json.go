package text

import (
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
	Headers bool           // what converting back needs
	Zone    *time.Location // gives the times of a cell an offset; nil for none

	shapes ipfix.Schemas
}

// AppendRecord appends r as one object. It allocates only for lists.
func (j *JSON) AppendRecord(b []byte, r *ipfix.Record) []byte {
	start, shape := len(b), j.shapes.Of(r)
	b = j.appendHeader(b, r)
	for i, key := range shape.Keys {
		b = j.AppendField(append(append(append(b, ',', '"'), key...), '"', ':'), r, shape, i)
	}
	return closeWith(b, start, "{}")
}

// AppendField appends the value of one field.
func (j *JSON) AppendField(b []byte, r *ipfix.Record, shape *ipfix.Schema, i int) []byte {
	n := &shape.Nodes[i]
	if n.Type.IsList() {
		return j.appendNode(b, &r.Session.Model, n, shape.Implied[i])
	}
	return j.AppendScalar(b, &n.Element, r.Values[i])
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
	if r.Template.IsOptions() {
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

func (j *JSON) appendFields(b []byte, m *ipfix.Model, nodes []ipfix.Node) []byte {
	for i, key := range m.Keys(nodes) {
		_, implied := m.Key(&nodes[i])
		b = j.appendNode(append(append(append(b, `,"`...), key...), `":`...), m, &nodes[i], implied)
	}
	return b
}

func (j *JSON) appendNode(b []byte, m *ipfix.Model, n *ipfix.Node, implied bool) []byte {
	if !n.Type.IsList() {
		return j.AppendScalar(b, &n.Element, n.Value)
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
		b = closeWith(j.appendFields(b, m, nodes), record, "{}")
	}
	return closeWith(b, start, "[]")
}

// AppendScalar appends a value that is no list. It uses JSON's own numbers, booleans and strings where they fit.
func (j *JSON) AppendScalar(b []byte, e *ipfix.Element, v []byte) []byte {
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

// AppendCell appends a value that is no list, as text that is safe to display.
func (j *JSON) AppendCell(b []byte, e *ipfix.Element, v []byte) []byte {
	switch {
	case e.Type == ipfix.TypeString:
		return escape.Append(b, trimPadding(v), false)
	case j.Names && codeName(e.ID, e.Type, v) != "":
		return append(b, codeName(e.ID, e.Type, v)...)
	case j.Zone != nil && e.Type.IsTime():
		decimals := strings.TrimSuffix("."+strings.Repeat("000", int(e.Type-ipfix.TypeDateTimeSeconds)), ".")
		return e.Type.Time(v).In(j.Zone).AppendFormat(b, "2006-01-02T15:04:05"+decimals+"Z07:00")
	}
	return AppendValue(b, e.Type, v)
}

// AppendPairs appends r as key=value, with spaces between.
func (j *JSON) AppendPairs(b []byte, r *ipfix.Record) []byte {
	shape := j.shapes.Of(r)
	for i, key := range shape.Keys {
		b = append(append(append(b, ' '), key...), '=')
		if n := &shape.Nodes[i]; n.Type.IsList() {
			b = j.AppendField(b, r, shape, i)
		} else {
			b = j.AppendCell(b, &n.Element, r.Values[i])
		}
	}
	return b
}
