package ipdr

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
)

// Mapper turns the records of one document into IPFIX's.
type Mapper struct {
	Model *ipfix.Model
	// Define is called with each element that the mapper makes up.
	Define func(ipfix.Element)

	made uint16
}

// ToIPFIX maps a record. An attribute that has an element's name and the type
// that goes with it is that element.
func (m *Mapper) ToIPFIX(d *Descriptor, values []Value) (*text.Object, error) {
	o, attributes := &text.Object{Header: ipfix.Header{Domain: text.DefaultDomain}}, d.Attributes
	take := func(name string, otherwise uint32) uint32 {
		if len(attributes) == 0 || attributes[0].Name != name || len(values[0].Data) != 4 {
			return otherwise
		}
		n := be.Uint32(values[0].Data)
		attributes, values = attributes[1:], values[1:]
		return n
	}
	o.Header.Domain, o.Scopes, o.Header.ExportTime = take(domainName, o.Header.Domain), int(take(scopesName, 0)), take(exportTimeName, 0)
	var err error
	o.Nodes, err = m.fields(attributes, values, 0)
	return o, err
}

var (
	repeatSuffix = regexp.MustCompile(`\.\d+$`)
	notInNames   = regexp.MustCompile(`[^\pL\pN_.:-]|^[^\pL_]|^$`)
	errNotOurs   = errors.New("its value does not fit the type of the element of that name")
)

func (m *Mapper) fields(attributes []Attribute, values []Value, depth int) ([]ipfix.Node, error) {
	if depth > ipfix.MaxNesting {
		return nil, fmt.Errorf("it is nested deeper than the limit of %d", ipfix.MaxNesting)
	}
	nodes := make([]ipfix.Node, len(attributes))
	for i, a := range attributes {
		key := a.Name
		if strings.Contains(key, ".") {
			key = repeatSuffix.ReplaceAllString(key, "")
		}
		if number, ok := strings.CutPrefix(key, "ie-"); ok {
			key = strings.Replace(number, "-", "/", 1)
		}
		n, known := m.Model.FromKey(key)
		err := errNotOurs
		if known && n.ID.Enterprise() != ipfix.ExamplePEN || known && m.made == 0 {
			err = m.known(&n, a, values[i], depth)
		}
		if errors.Is(err, errNotOurs) {
			n, err = m.foreign(a, values[i], depth)
		}
		nodes[i] = n
		if err != nil {
			return nil, fmt.Errorf("%.60s: %s", a.Name, err.Error()) // not wrapped: the levels above must not try again
		}
	}
	return nodes, nil
}

// each calls f with the items of an array, or the members of a structure.
func each(a Attribute, v Value, f func(Attribute, Value) error) error {
	if a.Type&(Array|Structure) == 0 {
		return errNotOurs
	}
	for i, item := range v.Items {
		member := Attribute{a.Name, a.Type &^ Array, a.Members}
		if a.Type == Structure {
			member = a.Members[i]
		}
		if err := f(member, item); err != nil {
			return err
		}
	}
	return nil
}

// known undoes fromNode.
func (m *Mapper) known(n *ipfix.Node, a Attribute, v Value, depth int) (err error) {
	if a.Type != TypeOf(n.Type) {
		return errNotOurs
	} else if !n.Type.IsList() {
		var fits bool
		if n.Value, fits = toScalar(n.Type, v.Data); !fits {
			return errNotOurs
		}
		return nil
	}
	last := len(a.Members) - 1
	if last < 1 || a.Members[0].Name != "semantic" || len(v.Items[0].Data) != 1 || depth >= ipfix.MaxNesting {
		return errNotOurs
	}
	n.Semantic = ipfix.Semantic(v.Items[0].Data[0])
	if a.Members[1].Name == "element" {
		n.Member, _ = m.Model.Named(string(v.Items[1].Data))
	}
	if n.Type == ipfix.TypeSubTemplateList {
		return m.group(n, a.Members[last], v.Items[last], depth)
	} else if n.Type == ipfix.TypeBasicList && n.Member.Name == "" {
		return errNotOurs
	}
	return each(a.Members[last], v.Items[last], func(a Attribute, v Value) error {
		if n.Type == ipfix.TypeBasicList {
			n.Members = append(n.Members, ipfix.Node{Element: n.Member})
			return m.known(&n.Members[len(n.Members)-1], a, v, depth+1)
		} else if a.Type != Structure || len(a.Members) != 1 {
			return errNotOurs
		}
		return m.group(n, a.Members[0], v.Items[0], depth)
	})
}

func (m *Mapper) group(n *ipfix.Node, a Attribute, v Value, depth int) error {
	var group [][]ipfix.Node
	err := each(a, v, func(a Attribute, v Value) error {
		if a.Type != Structure {
			return errNotOurs
		}
		nodes, err := m.fields(a.Members, v.Items, depth+1)
		group = append(group, nodes)
		return err
	})
	n.Groups = append(n.Groups, group)
	if errors.Is(err, errNotOurs) && len(group) > 0 { // trying again would double the work at each level
		return errors.New(err.Error())
	}
	return err
}

func toScalar(t ipfix.Type, data []byte) (_ []byte, ok bool) {
	ok = true
	switch n := int64(ipfix.Unsigned(data)); t {
	case ipfix.TypeMACAddress:
		data = data[2:]
	case ipfix.TypeBoolean:
		data = []byte{2 - min(data[0], 1)}
	case ipfix.TypeDateTimeMicroseconds:
		data, ok = t.EncodeTime(time.UnixMicro(n))
	case ipfix.TypeDateTimeNanoseconds:
		data, ok = t.EncodeTime(time.Unix(0, n))
	}
	return data, ok && t.Fits(len(data))
}

// holding returns a type, or its basic one if IPFIX cannot hold one of the
// values, such as a time before 1970.
func holding(t Type, values ...Value) Type {
	for _, v := range values {
		if _, fits := toScalar(foreignType(t), spell(t, v.Data)); !fits {
			return t.basic()
		}
	}
	return t
}

// foreign maps an attribute of another service: an array to a basicList, and a
// structure or an array of them to a subTemplateList.
func (m *Mapper) foreign(a Attribute, v Value, depth int) (n ipfix.Node, err error) {
	switch {
	case a.Type&Structure != 0:
		if a.Type == Structure {
			a.Type, v = Array|Structure, Value{Items: []Value{v}}
		}
		n.Semantic = ipfix.Ordered
		if n.Element, err = m.element(a.Name, ipfix.TypeSubTemplateList); err == nil {
			err = m.group(&n, a, v, depth)
		}
	case a.Type&Array != 0:
		n.Element, _ = m.Model.Element(ipfix.BasicList)
		n.Semantic, a.Type = ipfix.Ordered, Array|holding(a.Type&^Array, v.Items...)
		if n.Member, err = m.element(a.Name, foreignType(a.Type&^Array)); err == nil {
			err = each(a, v, func(a Attribute, v Value) error {
				member, err := m.foreign(a, v, depth)
				n.Members = append(n.Members, member)
				return err
			})
		}
	default:
		a.Type = holding(a.Type, v)
		n.Element, err = m.element(a.Name, foreignType(a.Type))
		n.Value, _ = toScalar(foreignType(a.Type), spell(a.Type, v.Data)) // it fits
	}
	return n, err
}

// foreignType falls back on the basic type for a derived one that is unknown.
func foreignType(t Type) ipfix.Type {
	if t == UUID || t == IPAddr {
		return ipfix.TypeString
	}
	for candidate := range ipfix.Types {
		if TypeOf(candidate) == t {
			return candidate
		}
	}
	return foreignType(t.basic())
}

// spell writes out the two types that IPFIX lacks.
func spell(t Type, data []byte) []byte {
	addr, isAddr := netip.AddrFromSlice(data)
	switch {
	case t == IPAddr && isAddr:
		return addr.AppendTo(nil)
	case t == UUID && len(data) == 16:
		return fmt.Appendf(nil, "%x-%x-%x-%x-%x", data[:4], data[4:6], data[6:8], data[8:10], data[10:])
	case t == UUID || t == IPAddr:
		return fmt.Appendf(nil, "%x", data)
	}
	return data
}

// element finds or makes an element. A name that is taken gets its type added.
func (m *Mapper) element(name string, t ipfix.Type) (ipfix.Element, error) {
	e, taken := m.Model.Named(name)
	if taken && e.Type == t && e.ID.Enterprise() == ipfix.ExamplePEN {
		return e, nil
	}
	name = notInNames.ReplaceAllString(fmt.Sprintf("%.100s", name), "_")
	for _, name := range []string{name, name + "_" + t.String()} {
		e, taken = m.Model.Named(name)
		if taken && e.Type == t {
			return e, nil
		} else if !taken && m.made < 1<<15-1 {
			m.made++
			e = ipfix.Element{ID: ipfix.EnterpriseID(ipfix.ExamplePEN, m.made), Name: name, Type: t}
			err := m.Model.Add(e)
			if err == nil {
				m.Define(e)
			}
			return e, err
		}
	}
	return e, errors.New("the document has more distinct attributes than there are element numbers")
}
