package convert

import (
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/source"
)

// storage is a type of Parquet's.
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

type column struct {
	name, key string
	short     *field.Short // nil for an element
	storage   storage
	isList    bool
}

// storageOf keeps nanoseconds as a count, since Spark refuses such timestamps.
func storageOf(kind field.Kind) storage {
	switch t := ipfix.Type(kind); {
	case t == ipfix.TypeUnsigned64:
		return asUint64
	case t == ipfix.TypeUnsigned32 || t == ipfix.TypeSigned64 || t == ipfix.TypeDateTimeNanoseconds || kind == field.Numbers:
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

func (c *column) node() parquet.Node {
	leaf := [...]parquet.Node{
		asString: parquet.String(), asInt32: parquet.Int(32), asInt64: parquet.Int(64), asUint64: parquet.Uint(64), asDouble: parquet.Leaf(parquet.DoubleType),
		asTimestamp: parquet.Timestamp(parquet.Microsecond), asBoolean: parquet.Leaf(parquet.BooleanType), asBinary: parquet.Leaf(parquet.ByteArrayType),
	}[c.storage]
	if c.isList {
		leaf = parquet.List(leaf)
	}
	return parquet.Optional(leaf)
}

// covered are the keys whose values the short fields have.
var covered = strings.Fields(`flowStartSeconds flowEndSeconds flowStartMilliseconds flowEndMilliseconds flowStartMicroseconds flowEndMicroseconds
	sourceIPv4Address destinationIPv4Address sourceIPv6Address destinationIPv6Address sourceTransportPort destinationTransportPort protocolIdentifier
	packetDeltaCount octetDeltaCount ingressInterface sourceMacAddress destinationMacAddress
	reversePacketDeltaCount reverseOctetDeltaCount reverseFlowStartMilliseconds reverseFlowEndMilliseconds`)

// parquetColumns returns those that are asked for, or else the short fields and all that they don't cover.
func parquetColumns(asked []string, found []source.Column) (columns []column) {
	taken := map[string]bool{replyColumn: true}
	add := func(c column) {
		for taken[strings.ToLower(c.name)] { // SQL doesn't tell cases apart
			c.name += "_"
		}
		columns, taken[strings.ToLower(c.name)] = append(columns, c), true
	}
	names := asked
	if asked == nil {
		names = slices.DeleteFunc(field.Names(), func(name string) bool { return name == "rpackets" || name == "roctets" }) // replies have rows
	}
	for _, name := range names {
		short, _ := field.Named(name) // one that is malformed is refused with the List
		if at := slices.IndexFunc(found, func(c source.Column) bool { return c.Key == name }); at >= 0 && (asked != nil || short == nil) {
			add(elementColumn(found[at]))
		} else if short != nil {
			add(shortColumn(short))
		} else {
			add(column{name: name, key: name})
		}
	}
	for _, c := range found {
		if asked == nil && !slices.Contains(covered, c.Key) {
			add(elementColumn(c))
		}
	}
	return columns
}

func shortColumn(short *field.Short) column {
	c := column{name: short.Name, key: short.Name, short: short, storage: storageOf(short.Kind), isList: short.Kind == field.Numbers}
	if c.storage == asUint64 { // a count fits, and every reader adds up signed ones
		c.storage = asInt64
	}
	return c
}

// elementColumn leaves lists of records and of lists as JSON text.
func elementColumn(found source.Column) column {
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

// inOrder is a group that doesn't sort its fields by name.
type inOrder struct {
	parquet.Group
	fields []parquet.Field
}

func (g *inOrder) add(name string, node parquet.Node) {
	g.Group[name], g.fields = node, append(g.fields, parquet.Group{name: node}.Fields()...)
}

func (g inOrder) Fields() []parquet.Field { return g.fields }
