// Package ipfix is the IPFIX wire format (RFC 7011): elements, templates, lists (RFC 6313) and messages. It knows no
// flows, files or sockets.
//
// A Session decodes messages into Records, and a Writer packs encoded records into messages. A Mux does the latter for
// the decoded records of many sessions. A Model gives elements their names and types.
package ipfix

import (
	"fmt"
)

// ElementID identifies an information element: the enterprise number, which is
// 0 for IANA, above the 16 bits of the element number.
type ElementID uint64

// ReversePEN is the enterprise number of reverse elements (RFC 5103, 6.1).
const ReversePEN = 29305

// ExamplePEN is the enterprise number for examples (RFC 5612). It serves for
// elements that have no number of their own, and that type records name.
const ExamplePEN = 32473

// EnterpriseID returns the identifier of an enterprise's element.
func EnterpriseID(enterprise uint32, number uint16) ElementID {
	return ElementID(enterprise)<<16 | ElementID(number)
}

// Enterprise returns the enterprise number.
func (id ElementID) Enterprise() uint32 { return uint32(id >> 16) }

// Number returns the number within the enterprise.
func (id ElementID) Number() uint16 { return uint16(id) }

// Reverse returns the reverse counterpart of an IANA element.
func (id ElementID) Reverse() ElementID { return EnterpriseID(ReversePEN, id.Number()) }

// Range returns the least and the greatest value of an element, if IANA has registered a range for it.
func (id ElementID) Range() (low, high uint64, ok bool) {
	if id.Enterprise() == ReversePEN {
		id = ElementID(id.Number())
	}
	r, ok := ranges[id]
	return r[0], r[1], ok
}

// String returns NUMBER or ENTERPRISE/NUMBER, as in RFC 7013, 10.1.
func (id ElementID) String() string {
	if id.Enterprise() == 0 {
		return fmt.Sprint(id.Number())
	}
	return fmt.Sprintf("%d/%d", id.Enterprise(), id.Number())
}

// Element describes an information element.
type Element struct {
	ID   ElementID
	Name string
	Type Type
}

// SegmentVNI is the top octet of a layer2SegmentId whose other octets are a virtual network identifier.
const SegmentVNI = 1 << 56
