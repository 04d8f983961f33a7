package ipfix

import (
	"errors"
	"fmt"
)

var errTooLong = fmt.Errorf("it is too long for an IPFIX message, which holds %d bytes", MaxRecord)

// Assemble encodes a record that comes from another format, and passes it to OnRecord like a decoded one. The first
// scopes nodes are its scope. Assemble makes up the templates, so a session either assembles or decodes, and not both.
// It sets the Value of each list among the nodes.
func (s *Session) Assemble(h Header, scopes int, nodes []Node) error {
	if len(nodes) == 0 || scopes > len(nodes) {
		return errors.New("it has too few fields")
	}
	// Template ids and memory are finite, so the session starts afresh once half of either is used.
	if s.assembled == nil || len(s.assembled) > 1<<15 || s.fieldCount > MaxSessionFields/2 {
		s.beginChange()
		s.assembled = map[string]*Template{}
		s.templates = nil
		s.fieldCount = 0
	}
	t, data, err := s.encodeGroup(h.Domain, scopes, [][]Node{nodes})
	if err != nil {
		return err
	}
	if len(data) > MaxRecord || maxFieldLength*len(nodes) > MaxRecord { // the template must fit in a message too
		return errTooLong
	}
	_, err = s.decodeRecords(h, newDefinition(t), data)
	return err
}

// emptyGroupFields make the template of a list without records, which must still name a template.
var emptyGroupFields = []Field{{PaddingOctets, 1}}

// encodeGroup encodes records that have the same elements, and returns them with the template that they share.
func (s *Session) encodeGroup(domain uint32, scopes int, records [][]Node) (*Template, []byte, error) {
	fields := emptyGroupFields
	for i, nodes := range records {
		if i == 0 {
			fields = make([]Field, len(nodes))
		}
		if len(nodes) != len(fields) || len(nodes) == 0 {
			return nil, nil, errors.New("the records of a list must have the same fields, and at least one")
		}
		for j := range nodes {
			if err := s.encodeList(domain, &nodes[j]); err != nil {
				return nil, nil, err
			}
			if i > 0 && fields[j].ID != nodes[j].ID {
				return nil, nil, errors.New("the records of a list must have the same fields, in the same order")
			}
			fields[j] = widen(fields[j], &nodes[j], i == 0)
		}
	}
	var data []byte
	for _, nodes := range records {
		for j := range nodes {
			data = AppendValue(data, fields[j], nodes[j].Value, nodes[j].Type.IsList())
		}
	}
	t, err := s.intern(domain, &Template{Scopes: scopes, Fields: fields})
	return t, data, err
}

// widen returns a field specifier that holds n's value as well as the values that f holds. For the first value, f is
// ignored. An octet array of 1 to 16 octets gets a fixed length, since it is most likely the value of an unknown
// element that has one.
func widen(f Field, n *Node, first bool) Field {
	length := uint16(len(n.Value))
	looksFixed := n.Type == TypeOctetArray && length >= 1 && length <= 16
	if n.Type.Size() == VariableLength && !looksFixed || !first && length != f.Length {
		length = VariableLength
	}
	return Field{n.ID, length}
}

// AppendValue appends a value of the field f, preceded by its length if f has a variable one.
func AppendValue(b []byte, f Field, value []byte, isList bool) []byte {
	switch {
	case f.Length != VariableLength:
		return append(b, value...)
	case isList:
		return append(AppendLongLength(b, len(value)), value...)
	}
	return AppendVariable(b, value)
}

// encodeList sets the Value of n if n is a list. It fails if the value, of a list or not, is too long for a message.
func (s *Session) encodeList(domain uint32, n *Node) error {
	switch n.Type {
	case TypeBasicList:
		f := Field{n.Member.ID, n.Member.Type.Size()}
		for i := range n.Members {
			if err := s.encodeList(domain, &n.Members[i]); err != nil {
				return err
			}
			if f.Length != VariableLength && int(f.Length) != len(n.Members[i].Value) {
				f.Length = VariableLength
			}
		}
		n.Value = AppendListHeader(nil, n.Semantic, f)
		for _, m := range n.Members {
			n.Value = AppendValue(n.Value, f, m.Value, m.Type.IsList())
		}
	case TypeSubTemplateList, TypeSubTemplateMultiList:
		n.Value = []byte{byte(n.Semantic)}
		for _, group := range n.Groups {
			t, data, err := s.encodeGroup(domain, 0, group)
			if err != nil {
				return err
			}
			n.Value = AppendGroup(n.Value, n.Type, t.ID, data)
		}
	}
	if len(n.Value) > MaxRecord {
		return errTooLong
	}
	return nil
}

// AppendGroup appends encoded records of one template to the value of a subTemplateList or a subTemplateMultiList. The
// caller starts the value with its semantic.
func AppendGroup(list []byte, kind Type, templateID uint16, records []byte) []byte {
	if kind == TypeSubTemplateMultiList {
		return AppendSet(list, templateID, records)
	}
	return append(be.AppendUint16(list, templateID), records...)
}

// intern returns the assembled template that has the fields and scopes of t. If there is none, it gives t the next id
// and defines it.
func (s *Session) intern(domain uint32, t *Template) (*Template, error) {
	prefix := be.AppendUint32([]byte{byte(t.SetID())}, domain)
	key := string(t.Append(prefix))
	if known := s.assembled[key]; known != nil {
		return known, nil
	}
	if MinTemplateID+len(s.assembled) >= 1<<16 || s.fieldCount+len(t.Fields) > MaxSessionFields {
		return nil, errors.New("the input has more different combinations of fields than an IPFIX session can hold")
	}
	t.ID = uint16(MinTemplateID + len(s.assembled))
	s.assembled[key] = t
	s.define(domain, t)
	return t, nil
}

// IsAssembled reports whether the session's templates were made up by Assemble, so that their ids are not the
// exporter's.
func (s *Session) IsAssembled() bool { return s.assembled != nil }
