package ipdr

import (
	"math"
	"reflect"
	"strconv"
	"strings"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
)

// The service that flow.xsd defines.
const (
	Namespace = "urn:flowprobe:ipdr:1"
	Service   = "flow.xsd"
)

// The attributes that tell what is in a record's header or template.
const (
	domainName     = "ipfixDomain"
	scopesName     = "ipfixScopes"
	exportTimeName = "ipfixExportTime"
)

// TypeOf returns the type that carries an IPFIX type other than a list. IPDR has
// no time in nanoseconds, so that is their count since 1970.
func TypeOf(t ipfix.Type) Type {
	return [ipfix.Types]Type{
		HexBinary, UnsignedByte, UnsignedShort, UnsignedInt, UnsignedLong, Byte, Short, Int, Long, Float, Double, Boolean, MACAddress, String,
		DateTime, DateTimeMsec, DateTimeUsec, UnsignedLong, IPv4Addr, IPv6Addr, Structure, Structure, Structure, HexBinary,
	}[t]
}

// attributeName makes a key an XML name: 6871/14#2 becomes ie-6871-14.2.
func attributeName(key string) string {
	if key[0] <= '9' {
		key = "ie-" + strings.Replace(key, "/", "-", 1)
	}
	return strings.Replace(key, "#", ".", 1)
}

// FromIPFIX returns the IPDR form of a record.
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

func (s *structure) named(name string) (Attribute, Value) {
	return Attribute{name, Structure, s.members}, Value{Items: s.values}
}

// sequence returns the gathered values as an array. If their types differ, as
// the groups of a subTemplateMultiList do, it is a structure of item1, item2...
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

// fromNode makes a list a structure of its semantic and its values.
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
			var wrapper structure
			wrapper.add(fromGroup(m, group))
			items.add(wrapper.named(""))
		}
		list.add(items.sequence(Structure))
	}
	return list.named(name)
}

func fromGroup(m *ipfix.Model, records [][]ipfix.Node) (Attribute, Value) {
	var items structure
	for _, nodes := range records {
		var record structure
		record.addFields(m, nodes)
		items.add(record.named(""))
	}
	return items.sequence(Structure)
}

func fromScalar(t ipfix.Type, v []byte) []byte {
	switch size := sizes[TypeOf(t).basic()]; {
	case t.IsUnsigned() || t == ipfix.TypeMACAddress:
		return ipfix.AppendUnsigned(nil, ipfix.Unsigned(v), size)
	case t.IsSigned():
		return ipfix.AppendUnsigned(nil, uint64(ipfix.Signed(v)), size)
	case t == ipfix.TypeFloat64 && len(v) == 4:
		return be.AppendUint64(nil, math.Float64bits(float64(math.Float32frombits(be.Uint32(v)))))
	case t == ipfix.TypeBoolean:
		return []byte{v[0] & 1}
	case t == ipfix.TypeDateTimeMicroseconds:
		return be.AppendUint64(nil, uint64(t.Time(v).UnixMicro()))
	case t == ipfix.TypeDateTimeNanoseconds:
		return be.AppendUint64(nil, uint64(t.Time(v).UnixNano()))
	case t == ipfix.TypeString:
		return []byte(string([]rune(string(text.AppendValue(nil, t, v))))) // as valid UTF-8
	}
	return v
}
