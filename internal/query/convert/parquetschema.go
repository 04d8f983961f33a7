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
	name    string       // in the file; underscores are added if it is taken
	key     string       // the field's name, as field.List takes it
	short   *field.Short // nil for an element
	storage storage
	isList  bool
	isReply bool // it is replyColumn, which has no key
}

// replyColumn is true in the row for a biflow's reverse direction.
var replyColumn = column{name: "reply", storage: asBoolean, isReply: true}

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

// node returns the column's part of the schema. Every column but replyColumn may be null.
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
	if c.isReply {
		return leaf
	}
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

// parquetColumns returns a file's columns: those that are asked for, or the default ones if asked is nil. Their names
// differ in more than case, which SQL ignores.
func parquetColumns(asked []string, found []discover.Column) (columns []column) {
	if asked == nil {
		columns = defaultColumns(found)
	} else {
		columns = askedColumns(asked, found)
	}
	taken := map[string]bool{replyColumn.name: true}
	for i := range columns {
		c := &columns[i]
		for !c.isReply && taken[strings.ToLower(c.name)] {
			c.name += "_"
		}
		taken[strings.ToLower(c.name)] = true
	}
	return columns
}

// defaultColumns returns the leading short fields, every element found in the input that they don't cover,
// replyColumn, and the trailing short fields.
func defaultColumns(found []discover.Column) []column {
	shorts := map[field.Placement][]column{}
	for i, short := range field.Shorts {
		shorts[short.Column] = append(shorts[short.Column], shortColumn(&field.Shorts[i]))
	}
	var elements []column
	for _, c := range found {
		if !slices.Contains(coveredByShorts, c.Key) {
			elements = append(elements, elementColumn(c))
		}
	}
	return slices.Concat(shorts[field.Leading], elements, []column{replyColumn}, shorts[field.Trailing])
}

// askedColumns returns a column for each name, and then replyColumn. An element in the input comes before a short
// field of the same name.
func askedColumns(names []string, found []discover.Column) (columns []column) {
	for _, name := range names {
		short, _ := field.Named(name) // field.NewList refuses a malformed name later
		switch at := slices.IndexFunc(found, func(c discover.Column) bool { return c.Key == name }); {
		case at >= 0:
			columns = append(columns, elementColumn(found[at]))
		case short != nil:
			columns = append(columns, shortColumn(short))
		default:
			columns = append(columns, column{name: name, key: name})
		}
	}
	return append(columns, replyColumn)
}

// shortColumn returns the column for a short field. Its name has an underscore for a dot, which Spark and SQL would
// take for the path to a member of a structure.
func shortColumn(short *field.Short) column {
	c := column{
		name:    strings.ReplaceAll(short.Name, ".", "_"),
		key:     short.Name,
		short:   short,
		storage: storageOf(short.Kind),
		isList:  short.Kind == field.Numbers || short.Kind == field.Pair,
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
