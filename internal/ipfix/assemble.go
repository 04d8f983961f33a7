package ipfix

import (
	"errors"
	"fmt"
)

var errTooLong = fmt.Errorf("it is too long for an IPFIX message, which holds %d bytes", MaxRecord)

// Assemble encodes a record that comes from another format, with templates of
// its own making, and passes it on like a decoded one.
func (s *Session) Assemble(h Header, scopes int, nodes []Node) error {
	if len(nodes) == 0 || scopes > len(nodes) {
		return errors.New("it has too few fields")
	}
	if s.made == nil || len(s.made) > 1<<15 || s.fieldCount > MaxSessionFields/2 { // ids and memory are finite
		s.change()
		s.made, s.templates, s.fieldCount = map[string]*Template{}, nil, 0
	}
	t, data, err := s.encodeGroup(h.Domain, scopes, [][]Node{nodes})
	if err != nil {
		return err
	}
	if len(data) > MaxRecord || 8*len(nodes) > MaxRecord {
		return errTooLong
	}
	_, err = s.decodeRecords(h, newDefined(t), data)
	return err
}

// emptyGroup stands for the template of a list without records.
var emptyGroup = []Field{{PaddingOctets, 1}}

// encodeGroup encodes records that have the same elements by one template.
func (s *Session) encodeGroup(domain uint32, scopes int, records [][]Node) (*Template, []byte, error) {
	fields := emptyGroup
	for i, nodes := range records {
		if i == 0 {
			fields = make([]Field, len(nodes))
		}
		if len(nodes) != len(fields) || len(nodes) == 0 {
			return nil, nil, errors.New("the records of a list must have the same fields, and at least one")
		}
		for j := range nodes {
			if err := s.encode(domain, &nodes[j]); err != nil {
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

// widen returns a field that holds n as well as the values before it. Raw
// octets of a usual width are taken to be of a fixed one.
func widen(f Field, n *Node, first bool) Field {
	length := uint16(len(n.Value))
	if n.Type.Size() == VariableLength && (n.Type != TypeOctetArray || length == 0 || length > 16) || !first && length != f.Length {
		length = VariableLength
	}
	return Field{n.ID, length}
}

// AppendValue appends a value of a field, with its length if that is variable.
func AppendValue(b []byte, f Field, value []byte, isList bool) []byte {
	switch {
	case f.Length != VariableLength:
		return append(b, value...)
	case isList:
		return append(AppendLongLength(b, len(value)), value...)
	}
	return AppendVariable(b, value)
}

// encode sets the Value of a list.
func (s *Session) encode(domain uint32, n *Node) error {
	switch n.Type {
	case TypeBasicList:
		f := Field{n.Member.ID, n.Member.Type.Size()}
		for i := range n.Members {
			if err := s.encode(domain, &n.Members[i]); err != nil {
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

// AppendGroup appends records of one template to a subTemplateList or a
// subTemplateMultiList, which start with their semantic.
func AppendGroup(list []byte, kind Type, templateID uint16, records []byte) []byte {
	if kind == TypeSubTemplateMultiList {
		return AppendSet(list, templateID, records)
	}
	return append(be.AppendUint16(list, templateID), records...)
}

// intern returns the session's template with the layout of t.
func (s *Session) intern(domain uint32, t *Template) (*Template, error) {
	key := string(t.Append(be.AppendUint32([]byte{byte(t.SetID())}, domain)))
	if known := s.made[key]; known != nil {
		return known, nil
	}
	if MinTemplateID+len(s.made) >= 1<<16 || s.fieldCount+len(t.Fields) > MaxSessionFields {
		return nil, errors.New("the input has records of more layouts than IPFIX has room for")
	}
	t.ID = uint16(MinTemplateID + len(s.made))
	s.made[key] = t
	s.define(domain, t)
	return t, nil
}

// IsAssembled reports whether the session's templates are of its own making.
func (s *Session) IsAssembled() bool { return s.made != nil }
