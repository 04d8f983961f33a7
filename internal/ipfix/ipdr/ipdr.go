// Package ipdr reads and writes IPDR/XDR 3.6 documents, and maps their records
// to and from IPFIX's.
//
// Where the specification contradicts itself, this follows the IPDR.org C
// library: nothing is padded, times in the header are in milliseconds,
// 0xFFFFFFFF stands for each length that is not known ahead, and compound types
// are declared as that library declares them.
package ipdr

import "encoding/binary"

var be = binary.BigEndian

// Type is an attribute's type id. Section numbers in this package are those of the IPDR/XDR specification.
type Type uint32

// The 13 basic and 8 derived types (5.2.4). The lowest byte is the basic type.
const (
	Int Type = 0x21 + iota
	UnsignedInt
	Long
	UnsignedLong
	Float
	Double
	HexBinary
	String
	Boolean
	Byte
	UnsignedByte
	Short
	UnsignedShort

	DateTime     Type = 0x122
	DateTimeMsec Type = 0x224
	IPv4Addr     Type = 0x322
	IPv6Addr     Type = 0x427
	UUID         Type = 0x527
	DateTimeUsec Type = 0x623
	MACAddress   Type = 0x723
	IPAddr       Type = 0x827

	// Structure is a type of its own. Array is a flag that can be set on any type.
	// Structure is a type; Array is a flag on any other.
	Structure Type = 0x80000000
	Array     Type = 0x40000000
)

// variable is the size of a type whose values carry their length.
const variable = -1

// sizes has the encoded size in bytes of each basic type.
var sizes = map[Type]int{
	Int: 4, UnsignedInt: 4, Long: 8, UnsignedLong: 8, Float: 4, Double: 8, HexBinary: variable, String: variable,
	Boolean: 1, Byte: 1, UnsignedByte: 1, Short: 2, UnsignedShort: 2,
}

// basic returns the basic type that t is encoded as, without the Array flag.
func (t Type) basic() Type { return t & 0xff }

// Attribute declares a name and a type.
type Attribute struct {
	Name    string
	Type    Type
	Members []Attribute // of a structure, or of each structure in an array
}

// Value is the value of an Attribute.
type Value struct {
	Data  []byte  // the encoding of a basic or derived type, without a length before it
	Items []Value // the members of a structure, or the items of an array
}

// Descriptor declares a kind of record, as a template does in IPFIX.
type Descriptor struct {
	TypeName   string
	Attributes []Attribute
}

// Header starts a document.
type Header struct {
	Recorder  string      // the program that wrote the document
	Start     int64       // milliseconds since 1970
	Namespace string      // the default namespace
	Others    [][2]string // the other namespaces, each as its URI and its prefix
	Services  []string    // the URIs of the service definitions
	ID        []byte      // the document's UUID
}

// Original is a record of a service other than ours, as it stands in its document. It lets the record be written as
// IPDR again without loss.
type Original struct {
	Header     *Header
	Descriptor *Descriptor
	Values     []Value
}

const (
	version    = 4          // in the header
	indefinite = 0xffffffff // a length or count that is not known in advance

	// The kinds of stream element, which follow the header.
	elementDescriptor = 1
	elementRecord     = 2
	elementEnd        = 3
)
