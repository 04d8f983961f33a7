package text

import (
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/ipfix"
)

// These keys carry what IPFIX has in a record's template or message header, and not in its fields.
const (
	ScopesKey     = "@scopes" // the number of scope fields of an options record
	DomainKey     = "@domain"
	ExportTimeKey = "@exportTime"
)

// DefaultDomain is the observation domain of a record that has no DomainKey.
const DefaultDomain = 1

// JSON writes records as JSON objects, and values as the cells of tables. One goroutine owns it.
type JSON struct {
	Names   bool           // write code points, such as protocols, by name
	Headers bool           // write DomainKey and ExportTimeKey where converting back to IPFIX needs them
	Zone    *time.Location // write a cell's times in this zone, with its offset; nil for UTC without an offset

	schemas ipfix.Schemas
}

// AppendRecord appends r as one object. It allocates only for lists.
func (j *JSON) AppendRecord(b []byte, r *ipfix.Record) []byte {
	start := len(b)
	schema := j.schemas.Of(r)
	b = j.appendHeader(b, r)
	for i, key := range schema.Keys {
		b = j.AppendField(appendKey(b, key), r, schema, i)
	}
	return closeWith(b, start, "{}")
}

// appendKey appends a comma and a member's key, which must need no escaping. closeWith replaces an object's first
// comma.
func appendKey(b []byte, key string) []byte {
	b = append(b, ',', '"')
	b = append(b, key...)
	return append(b, '"', ':')
}

// AppendField appends the value of field i of r, whose schema must be the given one.
func (j *JSON) AppendField(b []byte, r *ipfix.Record, schema *ipfix.Schema, i int) []byte {
	n := &schema.Nodes[i]
	if n.Type.IsList() {
		return j.appendNode(b, &r.Session.Model, n, schema.Implied[i])
	}
	return j.AppendScalar(b, &n.Element, r.Values[i])
}

// closeWith turns b[start:], a series of members with a comma before each, into an object or array. The opening
// bracket overwrites the first comma.
func closeWith(b []byte, start int, brackets string) []byte {
	if len(b) == start {
		return append(b, brackets...)
	}
	b[start] = brackets[0]
	return append(b, brackets[1])
}

// NeedsExportTime reports whether a template has flow times that are relative to the message's export time.
func NeedsExportTime(t *ipfix.Template) bool {
	return t.Index(ipfix.FlowStartDeltaMicroseconds) >= 0 || t.Index(ipfix.FlowEndDeltaMicroseconds) >= 0
}

// appendHeader appends the members whose keys start with @, as far as r needs them.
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

// appendFields appends the members of a record that is inside a list.
func (j *JSON) appendFields(b []byte, m *ipfix.Model, nodes []ipfix.Node) []byte {
	for i, key := range m.Keys(nodes) {
		_, implied := m.Key(&nodes[i])
		b = j.appendNode(appendKey(b, key), m, &nodes[i], implied)
	}
	return b
}

// appendNode appends a field's value. A list is an object with its semantic and its values. A basicList also names
// its members' element, unless implied says that the list's key already does.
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

// appendGroup appends records that share a template, as an array of objects.
func (j *JSON) appendGroup(b []byte, m *ipfix.Model, records [][]ipfix.Node) []byte {
	start := len(b)
	for _, nodes := range records {
		b = append(b, ',')
		record := len(b)
		b = closeWith(j.appendFields(b, m, nodes), record, "{}")
	}
	return closeWith(b, start, "[]")
}

// AppendScalar appends a value that is not a list, as JSON. Integers, booleans and finite floats use JSON's own
// types, and everything else is a string.
func (j *JSON) AppendScalar(b []byte, e *ipfix.Element, v []byte) []byte {
	switch t := e.Type; {
	case j.Names && codeName(e.ID, t, v) != "":
		return strconv.AppendQuote(b, codeName(e.ID, t, v))
	case t.IsUnsigned() || t.IsSigned() || t == ipfix.TypeBoolean:
		return AppendValue(b, t, v)
	case t == ipfix.TypeString:
		return append(escape.Append(append(b, '"'), trimPadding(v), true), '"')
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		if text := AppendValue(b, t, v); text[len(text)-1] <= '9' { // NaN and ±inf end in a letter
			return text
		}
	}
	return append(AppendValue(append(b, '"'), e.Type, v), '"')
}

// AppendCell appends a value that is not a list, as unquoted text that is safe to show on a terminal.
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

// AppendPairs appends each field of r as key=value, with a space before it.
func (j *JSON) AppendPairs(b []byte, r *ipfix.Record) []byte {
	schema := j.schemas.Of(r)
	for i, key := range schema.Keys {
		b = append(append(append(b, ' '), key...), '=')
		if n := &schema.Nodes[i]; n.Type.IsList() {
			b = j.AppendField(b, r, schema, i)
		} else {
			b = j.AppendCell(b, &n.Element, r.Values[i])
		}
	}
	return b
}
