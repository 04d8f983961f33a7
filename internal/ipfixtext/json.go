package ipfixtext

import (
	"strconv"

	"flowprobe/internal/ipfix"
)

// JSON writes records as JSON objects.
type JSON struct {
	Model ipfix.Model
}

// AppendRecord appends r as one object.
func (j *JSON) AppendRecord(b []byte, r *ipfix.Record) []byte {
	b = append(b, '{')
	for i, f := range r.Template.Fields {
		if i > 0 {
			b = append(b, ',')
		}
		b = j.appendField(b, f.ID, r.Values[i])
	}
	return append(b, '}')
}

func (j *JSON) appendField(b []byte, id ipfix.ElementID, v []byte) []byte {
	e, _ := j.Model.Element(id)
	if e.Type == ipfix.TypeBasicList {
		if list, err := ipfix.ParseList(v); err == nil {
			member, _ := j.Model.Element(list.Field.ID)
			b = strconv.AppendQuote(b, member.Name+"List")
			b = append(strconv.AppendQuote(append(b, `:{"semantic":`...), list.Semantic.Name()), `,"values":[`...)
			for v := range list.Values {
				if b[len(b)-1] != '[' {
					b = append(b, ',')
				}
				b = appendScalar(b, member.Type, v)
			}
			return append(b, "]}"...)
		}
	}
	return appendScalar(append(strconv.AppendQuote(b, e.Name), ':'), e.Type, v)
}

// appendScalar uses JSON's own numbers, booleans and strings where they fit.
func appendScalar(b []byte, t ipfix.Type, v []byte) []byte {
	switch {
	case !Valid(t, v):
		t = ipfix.TypeOctetArray
	case t.IsUnsigned() || t.IsSigned() || t == ipfix.TypeBoolean:
		return AppendValue(b, t, v)
	case t == ipfix.TypeString:
		return append(appendEscaped(append(b, '"'), trimPadding(v), true), '"')
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64:
		if text := AppendValue(b, t, v); text[len(text)-1] <= '9' { // neither NaN nor infinite
			return text
		}
	}
	return append(AppendValue(append(b, '"'), t, v), '"')
}
