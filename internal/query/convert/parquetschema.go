package convert

import (
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/field"
)

// storage is the Parquet type of a column, or of the members of a list.
type storage uint8

const (
	asString storage = iota
	asInt32
	asInt64
	asUint64
	asDouble
	asTimestamp
	asBoolean
	asBinary
)

// column describes a column of a Parquet file.
type column struct {
	name    string       // in the file; it is key, with underscores added if that is taken
	key     string       // the field's name, as field.List takes it
	short   *field.Short // nil for an element
	storage storage
	isList  bool
}

// storageOf returns the storage for a kind of value. A time in nanoseconds is stored as an integer, since Spark
// refuses timestamps of that precision.
func storageOf(kind field.Kind) storage {
	switch t := ipfix.Type(kind); {
	case t == ipfix.TypeUnsigned64:
		return asUint64
	case t == ipfix.TypeUnsigned32, t == ipfix.TypeSigned64, t == ipfix.TypeDateTimeNanoseconds, kind == field.Numbers:
		return asInt64
	case t.IsUnsigned() || t.IsSigned():
		return asInt32
	case t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64 || kind == field.Real:
		return asDouble
	case t.IsTime() || kind == field.Instant:
		return asTimestamp
	case t == ipfix.TypeBoolean:
		return asBoolean
	case t == ipfix.TypeOctetArray:
		return asBinary
	}
	return asString
}

// node returns the column's part of the schema. Every column may be null.
func (c *column) node() parquet.Node {
	leaf := [...]parquet.Node{
		asString:    parquet.String(),
		asInt32:     parquet.Int(32),
		asInt64:     parquet.Int(64),
		asUint64:    parquet.Uint(64),
		asDouble:    parquet.Leaf(parquet.DoubleType),
		asTimestamp: parquet.Timestamp(parquet.Microsecond),
		asBoolean:   parquet.Leaf(parquet.BooleanType),
		asBinary:    parquet.Leaf(parquet.ByteArrayType),
	}[c.storage]
	if c.isList {
		leaf = parquet.List(leaf)
	}
	return parquet.Optional(leaf)
}

// coveredByShorts lists the elements that get no column by default, because the short fields have their values.
var coveredByShorts = strings.Fields(`
	flowStartSeconds flowEndSeconds flowStartMilliseconds flowEndMilliseconds flowStartMicroseconds flowEndMicroseconds
	sourceIPv4Address destinationIPv4Address sourceIPv6Address destinationIPv6Address
	sourceTransportPort destinationTransportPort protocolIdentifier
	packetDeltaCount octetDeltaCount ingressInterface sourceMacAddress destinationMacAddress
	reversePacketDeltaCount reverseOctetDeltaCount reverseFlowStartMilliseconds reverseFlowEndMilliseconds`)

// parquetColumns returns the columns that are asked for. If asked is nil, it returns the short fields, followed by
// every element found in the input that they don't cover.
func parquetColumns(asked []string, found []discover.Column) (columns []column) {
	taken := map[string]bool{replyColumn: true}
	add := func(c column) {
		for taken[strings.ToLower(c.name)] { // SQL ignores case in column names
			c.name += "_"
		}
		taken[strings.ToLower(c.name)] = true
		columns = append(columns, c)
	}
	names := asked
	if asked == nil {
		// The reverse direction has a row of its own, so its counts need no columns.
		released := field.Names()[:slices.Index(field.Names(), "host")]
		names = slices.DeleteFunc(released, func(name string) bool {
			return name == "rpackets" || name == "roctets"
		})
	}
	for _, name := range names {
		short, _ := field.Named(name) // field.NewList refuses a malformed name later
		at := slices.IndexFunc(found, func(c discover.Column) bool { return c.Key == name })
		switch {
		case at >= 0 && (asked != nil || short == nil):
			add(elementColumn(found[at]))
		case short != nil:
			add(shortColumn(short))
		default:
			add(column{name: name, key: name})
		}
	}
	for _, c := range found {
		if asked == nil && !slices.Contains(coveredByShorts, c.Key) {
			add(elementColumn(c))
		}
	}
	return columns
}

func shortColumn(short *field.Short) column {
	c := column{
		name:    short.Name,
		key:     short.Name,
		short:   short,
		storage: storageOf(short.Kind),
		isList:  short.Kind == field.Numbers,
	}
	if c.storage == asUint64 { // a count fits in 63 bits, and every reader can add up signed integers
		c.storage = asInt64
	}
	return c
}

// elementColumn returns the column for an element. A basicList of scalars becomes a list. Any other list is stored
// as JSON text, and an element with several types in the input as text.
func elementColumn(found discover.Column) column {
	c := column{name: found.Key, key: found.Key}
	switch {
	case found.Mixed:
	case found.Type == ipfix.TypeBasicList && !found.Member.Type.IsList():
		c.storage, c.isList = storageOf(field.Kind(found.Member.Type)), true
	default:
		c.storage = storageOf(field.Kind(found.Type))
	}
	return c
}

// orderedGroup is a parquet.Group that keeps its fields in the order of add, instead of sorting them by name.
type orderedGroup struct {
	parquet.Group
	fields []parquet.Field
}

func (g *orderedGroup) add(name string, node parquet.Node) {
	g.Group[name] = node
	g.fields = append(g.fields, parquet.Group{name: node}.Fields()...)
}

func (g orderedGroup) Fields() []parquet.Field { return g.fields }
