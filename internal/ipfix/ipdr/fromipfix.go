package ipdr

import (
	"math"
	"reflect"
	"strconv"
	"strings"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
)

// These identify our own service, which flow.xsd defines, in a document's header.
const (
	Namespace = "urn:flowprobe:ipdr:1"
	Service   = "flow.xsd"
)

// These attributes carry what IPFIX has in a record's message header or template. They come first, in this order.
const (
	domainName     = "ipfixDomain"
	scopesName     = "ipfixScopes"
	exportTimeName = "ipfixExportTime"
)

// carriers has the IPDR type for each IPFIX type.
var carriers = [ipfix.TypeCount]Type{
	ipfix.TypeOctetArray:           HexBinary,
	ipfix.TypeUnsigned8:            UnsignedByte,
	ipfix.TypeUnsigned16:           UnsignedShort,
	ipfix.TypeUnsigned32:           UnsignedInt,
	ipfix.TypeUnsigned64:           UnsignedLong,
	ipfix.TypeSigned8:              Byte,
	ipfix.TypeSigned16:             Short,
	ipfix.TypeSigned32:             Int,
	ipfix.TypeSigned64:             Long,
	ipfix.TypeFloat32:              Float,
	ipfix.TypeFloat64:              Double,
	ipfix.TypeBoolean:              Boolean,
	ipfix.TypeMACAddress:           MACAddress,
	ipfix.TypeString:               String,
	ipfix.TypeDateTimeSeconds:      DateTime,
	ipfix.TypeDateTimeMilliseconds: DateTimeMsec,
	ipfix.TypeDateTimeMicroseconds: DateTimeUsec,
	ipfix.TypeDateTimeNanoseconds:  UnsignedLong,
	ipfix.TypeIPv4Address:          IPv4Addr,
	ipfix.TypeIPv6Address:          IPv6Addr,
	ipfix.TypeBasicList:            Structure,
	ipfix.TypeSubTemplateList:      Structure,
	ipfix.TypeSubTemplateMultiList: Structure,
	ipfix.TypeUnsigned256:          HexBinary,
}

// TypeOf returns the IPDR type that carries an IPFIX type. IPDR has no time in nanoseconds, so such a time is
// carried as a count of nanoseconds since 1970.
func TypeOf(t ipfix.Type) Type { return carriers[t] }

// attributeName turns a field's key into a valid XML name: 6871/14#2 becomes ie-6871-14.2.
func attributeName(key string) string {
	if key[0] <= '9' {
		key = "ie-" + strings.Replace(key, "/", "-", 1)
	}
	return strings.Replace(key, "#", ".", 1)
}

// FromIPFIX returns the IPDR form of a record, in our own service. The values may point into the record's data.
func FromIPFIX(r *ipfix.Record) (*Descriptor, []Value) {
	var s structure
	number := func(name string, t Type, n uint32) {
		s.add(Attribute{Name: name, Type: t}, Value{Data: be.AppendUint32(nil, n)})
	}
	d := &Descriptor{TypeName: "Flow"}
	number(domainName, UnsignedInt, r.Header.Domain)
	if r.Template.IsOptions() {
		d.TypeName = "Options"
		number(scopesName, UnsignedInt, uint32(r.Template.Scopes))
	}
	if text.NeedsExportTime(r.Template) {
		number(exportTimeName, DateTime, r.Header.ExportTime)
	}
	s.addFields(&r.Session.Model, r.Tree())
	d.Attributes = s.members
	return d, s.values
}

// structure gathers attributes and their values.
type structure struct {
	members []Attribute
	values  []Value
}

func (s *structure) add(a Attribute, v Value) {
	s.members, s.values = append(s.members, a), append(s.values, v)
}

// named returns the gathered attributes and values as one Structure with the given name.
func (s *structure) named(name string) (Attribute, Value) {
	return Attribute{name, Structure, s.members}, Value{Items: s.values}
}

// sequence returns the gathered values as an array named "values", of type ifEmpty if there are none. If their types
// differ, as the groups of a subTemplateMultiList may, it returns a structure of item1, item2 and so on instead.
func (s *structure) sequence(ifEmpty Type) (Attribute, Value) {
	if len(s.members) == 0 {
		return Attribute{Name: "values", Type: Array | ifEmpty}, Value{}
	}
	for _, m := range s.members {
		if !reflect.DeepEqual(m, s.members[0]) {
			for i := range s.members {
				s.members[i].Name = "item" + strconv.Itoa(i+1)
			}
			return s.named("values")
		}
	}
	return Attribute{"values", Array | s.members[0].Type, s.members[0].Members}, Value{Items: s.values}
}

func (s *structure) addFields(m *ipfix.Model, nodes []ipfix.Node) {
	for i, key := range m.Keys(nodes) {
		_, implied := m.Key(&nodes[i])
		s.add(fromNode(m, attributeName(key), &nodes[i], implied))
	}
}

// fromNode maps a field. A list becomes a structure of its semantic and its values. A basicList also names its
// members' element, unless implied says that the attribute's name already does.
func fromNode(m *ipfix.Model, name string, n *ipfix.Node, implied bool) (Attribute, Value) {
	if !n.Type.IsList() {
		return Attribute{Name: name, Type: TypeOf(n.Type)}, Value{Data: fromScalar(n.Type, n.Value)}
	}
	var list, items structure
	list.add(Attribute{Name: "semantic", Type: UnsignedByte}, Value{Data: []byte{byte(n.Semantic)}})
	switch n.Type {
	case ipfix.TypeBasicList:
		if !implied {
			list.add(Attribute{Name: "element", Type: String}, Value{Data: []byte(n.Member.Name)})
		}
		for i := range n.Members {
			items.add(fromNode(m, "", &n.Members[i], false))
		}
		list.add(items.sequence(TypeOf(n.Member.Type)))
	case ipfix.TypeSubTemplateList:
		list.add(fromGroup(m, n.Groups[0]))
	default:
		for _, group := range n.Groups {
			var wrapper structure // IPDR has no array of arrays
			wrapper.add(fromGroup(m, group))
			items.add(wrapper.named(""))
		}
		list.add(items.sequence(Structure))
	}
	return list.named(name)
}

// fromGroup maps records that share a template to an array of structures.
func fromGroup(m *ipfix.Model, records [][]ipfix.Node) (Attribute, Value) {
	var items structure
	for _, nodes := range records {
		var record structure
		record.addFields(m, nodes)
		items.add(record.named(""))
	}
	return items.sequence(Structure)
}

// fromScalar re-encodes an IPFIX value that is not a list as its IPDR type. IPDR has no reduced-size encoding.
func fromScalar(t ipfix.Type, v []byte) []byte {
	switch size := sizes[TypeOf(t).basic()]; {
	case t.IsUnsigned() || t == ipfix.TypeMACAddress:
		return ipfix.AppendUnsigned(nil, ipfix.Unsigned(v), size)
	case t.IsSigned():
		return ipfix.AppendUnsigned(nil, uint64(ipfix.Signed(v)), size)
	case t == ipfix.TypeFloat64 && len(v) == 4:
		return be.AppendUint64(nil, math.Float64bits(float64(math.Float32frombits(be.Uint32(v)))))
	case t == ipfix.TypeBoolean:
		return []byte{v[0] & 1} // IPFIX's false is 2
	case t == ipfix.TypeDateTimeMicroseconds:
		return be.AppendUint64(nil, uint64(t.Time(v).UnixMicro()))
	case t == ipfix.TypeDateTimeNanoseconds:
		return be.AppendUint64(nil, uint64(t.Time(v).UnixNano()))
	case t == ipfix.TypeString:
		runes := []rune(string(text.AppendValue(nil, t, v))) // replaces each byte that is not UTF-8
		return []byte(string(runes))
	}
	return v
}
