package filter

// This file has the interfaces through which a filter tests the fields of records, of which it knows none itself.

import (
	"net/netip"

	"flowprobe/internal/flow"
)

// Fields finds the fields that an expression names.
type Fields interface {
	// Find returns the field with a name, or nil if there is none. It returns the same Field for the same name.
	Find(name string) (Field, error)
	// Names returns the names that Find is known to find, for suggestions.
	Names() []string
}

// Field is a value of a record that has a name. A filter hands it back to a FieldReader.
type Field interface {
	Syntax() *Syntax
}

// FieldReader reads the fields of the record that is being tested.
type FieldReader interface {
	// Values returns what the record has for a field. The result is valid until the next call.
	Values(f Field) *Values
}

// Values is what one record has for one field: nothing, one value, or the members of a list. Only the slice for the
// field's Kind is used.
type Values struct {
	Numbers   []uint64
	Addresses []netip.Addr
	Texts     [][]byte
}

// Kind says in which form the values of a field are compared.
type Kind uint8

// The kinds of value.
const (
	Number  Kind = iota // anything that maps to 64 bits in its own order, such as a count, a float or a time
	Address             // of either family; a typed value may be a prefix
	Text                // bytes
	domain              // a host name, which stands for all names below it too
)

// Syntax says how the values of a field are typed.
type Syntax struct {
	Kind Kind
	// Want describes a value for an error, as in "a number up to 255".
	Want string
	// Choices, if there are any, are the words from which an error suggests one.
	Choices []string
	// Unordered refuses the signs that ask which value is greater.
	Unordered bool

	// ParseNumber reads a value of the kind Number.
	ParseNumber func(word string) (uint64, bool)
	// ParseText reads a value of the kind Text. If it is nil, the word is the value.
	ParseText func(word string) (string, bool)
	// FitsAddress, if it is set, reports whether the field can have a value from first to last.
	FitsAddress func(first, last netip.Addr) bool

	// OfPacket reads a Number from a packet, without allocating. It is nil for a field that only records have.
	OfPacket func(p *flow.Packet) (n uint64, has bool)
	// LostInAggregates says that a record which stands for many flows may lack the value of each.
	LostInAggregates bool
}
