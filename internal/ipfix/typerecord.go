package ipfix

// This file reads and makes type records (RFC 5610), with which an exporter describes its own elements.

import (
	"fmt"
	"strings"
)

// Described returns the element that r describes, if r is a type record (RFC 5610, 3.9). An element without a valid
// name is named after its id, as in element9_1.
func (r *Record) Described() (Element, bool) {
	number, typ := r.Value(InformationElementId), r.Value(InformationElementDataType)
	if !r.Template.IsOptions() || number == nil || len(typ) != 1 || Type(typ[0]) >= TypeCount {
		return Element{}, false
	}
	enterprise := uint32(Unsigned(r.Value(PrivateEnterpriseNumber)))
	id := EnterpriseID(enterprise, uint16(Unsigned(number))&^enterpriseBit)
	name := strings.TrimRight(string(r.Value(InformationElementName)), "\x00")
	if !isName(name) {
		name = "element" + strings.ReplaceAll(id.String(), "/", "_")
	}
	return Element{id, name, Type(typ[0])}, true
}

// learn adds the element that r describes, if r is a type record. It fails if m already has limit elements of its own.
// An element that gets two different descriptions becomes Raw. A description that contradicts IANA's or the Base's is
// ignored.
func (m *Model) learn(r *Record, limit int) error {
	e, ok := r.Described()
	if !ok {
		return nil
	}
	old, wasLearnt := m.byID[e.ID]
	if !wasLearnt && len(m.byID) >= limit {
		return fmt.Errorf("the type record of %v is past the limit of %d", e.ID, limit)
	}
	if m.Add(m.Qualify(e)) != nil && wasLearnt {
		delete(m.byName, old.Name)
		m.byID[e.ID] = Raw(e.ID)
		m.revision++
	}
	return nil
}

// TypeRecordScopes is the number of scope fields at the start of a TypeRecord.
const TypeRecordScopes = 2

// TypeRecord returns the fields of the type record (RFC 5610) that describes e.
func TypeRecord(e Element) []Node {
	node := func(id ElementID, value []byte) Node { return Node{Element: builtIn().byID[id], Value: value} }
	return []Node{
		node(PrivateEnterpriseNumber, AppendUnsigned(nil, uint64(e.ID.Enterprise()), 4)),
		node(InformationElementId, AppendUnsigned(nil, uint64(e.ID.Number()), 2)),
		node(InformationElementDataType, []byte{byte(e.Type)}),
		node(InformationElementName, []byte(e.Name)),
		// These say nothing, but libfixbuf takes no type record without them.
		node(InformationElementSemantics, []byte{0}),
		node(InformationElementUnits, make([]byte, 2)),
		node(InformationElementRangeBegin, make([]byte, 8)),
		node(InformationElementRangeEnd, make([]byte, 8)),
		node(InformationElementDescription, nil),
	}
}
