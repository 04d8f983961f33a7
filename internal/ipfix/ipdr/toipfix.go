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

// Mapper turns IPDR records into IPFIX records. For an attribute that is no known element, it makes up an element
// under ipfix.ExamplePEN and adds it to Model. One goroutine owns it.
type Mapper struct {
	Model *ipfix.Model
	// Define is called with each element that the mapper makes up.
	Define func(ipfix.Element)

	madeUp uint16 // how many elements it has made up, which is also the last one's number
}

// ToIPFIX maps a record. An attribute becomes a known element if it has that element's name and the type that TypeOf
// gives for it, so ToIPFIX undoes FromIPFIX.
func (m *Mapper) ToIPFIX(d *Descriptor, values []Value) (*text.Object, error) {
	attributes := d.Attributes
	// take consumes the next attribute and returns its number, if the attribute has the given name.
	take := func(name string, otherwise uint32) uint32 {
		if len(attributes) == 0 || attributes[0].Name != name || len(values[0].Data) != 4 {
			return otherwise
		}
		n := be.Uint32(values[0].Data)
		attributes, values = attributes[1:], values[1:]
		return n
	}
	o := &text.Object{}
	o.Header.Domain = take(domainName, text.DefaultDomain)
	o.Scopes = int(take(scopesName, 0))
	o.Header.ExportTime = take(exportTimeName, 0)
	var err error
	o.Nodes, err = m.mapFields(attributes, values, 0)
	return o, err
}

var (
	// repeatSuffix matches what attributeName makes of the #2 of a repeated element.
	repeatSuffix = regexp.MustCompile(`\.\d+$`)
	// notInNames matches what must be replaced to make an attribute's name an element's.
	notInNames = regexp.MustCompile(`[^\pL\pN_.:-]|^[^\pL_]|^$`)
	// errMismatch says that an attribute has a known element's name, but not the form that FromIPFIX would give it.
	// The attribute is then mapped again, as one of another service.
	errMismatch = errors.New("its value does not fit the type of the element of that name")
)

// mapFields maps the attributes of a record or structure; depth is the number of lists around them.
func (m *Mapper) mapFields(attributes []Attribute, values []Value, depth int) ([]ipfix.Node, error) {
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
		err := errMismatch
		// Once elements have been made up, a name under ExamplePEN may be one of them, which mapForeign handles.
		if known && (n.ID.Enterprise() != ipfix.ExamplePEN || m.madeUp == 0) {
			err = m.mapKnown(&n, a, values[i], depth)
		}
		if errors.Is(err, errMismatch) {
			n, err = m.mapForeign(a, values[i], depth)
		}
		nodes[i] = n
		if err != nil {
			// The error is not wrapped, so that the levels above don't see errMismatch and try again.
			return nil, fmt.Errorf("%.60s: %s", a.Name, err.Error())
		}
	}
	return nodes, nil
}

// forEachItem calls f with the items of an array, or the members of a structure. It returns errMismatch for any
// other type.
func forEachItem(a Attribute, v Value, f func(Attribute, Value) error) error {
	if a.Type&(Array|Structure) == 0 {
		return errMismatch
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

// mapKnown undoes fromNode: it fills in the value of n, whose Element is set. It returns errMismatch if it cannot.
func (m *Mapper) mapKnown(n *ipfix.Node, a Attribute, v Value, depth int) (err error) {
	if a.Type != TypeOf(n.Type) {
		return errMismatch
	}
	if !n.Type.IsList() {
		var fits bool
		if n.Value, fits = toScalar(n.Type, v.Data); !fits {
			return errMismatch
		}
		return nil
	}
	// A list is a structure of "semantic", perhaps "element", and last the values.
	last := len(a.Members) - 1
	if last < 1 || a.Members[0].Name != "semantic" || len(v.Items[0].Data) != 1 || depth >= ipfix.MaxNesting {
		return errMismatch
	}
	n.Semantic = ipfix.Semantic(v.Items[0].Data[0])
	if a.Members[1].Name == "element" {
		n.Member, _ = m.Model.Named(string(v.Items[1].Data))
	}
	if n.Type == ipfix.TypeSubTemplateList {
		return m.mapGroup(n, a.Members[last], v.Items[last], depth)
	} else if n.Type == ipfix.TypeBasicList && n.Member.Name == "" {
		return errMismatch
	}
	return forEachItem(a.Members[last], v.Items[last], func(a Attribute, v Value) error {
		if n.Type == ipfix.TypeBasicList {
			n.Members = append(n.Members, ipfix.Node{Element: n.Member})
			return m.mapKnown(&n.Members[len(n.Members)-1], a, v, depth+1)
		} else if a.Type != Structure || len(a.Members) != 1 {
			return errMismatch
		}
		return m.mapGroup(n, a.Members[0], v.Items[0], depth)
	})
}

// mapGroup maps an array of structures, and adds it to n as a group of records.
func (m *Mapper) mapGroup(n *ipfix.Node, a Attribute, v Value, depth int) error {
	var group [][]ipfix.Node
	err := forEachItem(a, v, func(a Attribute, v Value) error {
		if a.Type != Structure {
			return errMismatch
		}
		nodes, err := m.mapFields(a.Members, v.Items, depth+1)
		group = append(group, nodes)
		return err
	})
	n.Groups = append(n.Groups, group)
	// Hide errMismatch once any record has been mapped: trying again would double the work at each level.
	if errors.Is(err, errMismatch) && len(group) > 0 {
		return errors.New(err.Error())
	}
	return err
}

// toScalar undoes fromScalar. It reports false if the IPFIX type cannot hold the value.
func toScalar(t ipfix.Type, data []byte) (_ []byte, ok bool) {
	ok = true
	switch n := int64(ipfix.Unsigned(data)); t {
	case ipfix.TypeMACAddress:
		data = data[2:] // IPDR has it in a long
	case ipfix.TypeBoolean:
		data = []byte{2 - min(data[0], 1)} // IPFIX encodes true as 1 and false as 2
	case ipfix.TypeDateTimeMicroseconds:
		data, ok = t.EncodeTime(time.UnixMicro(n))
	case ipfix.TypeDateTimeNanoseconds:
		data, ok = t.EncodeTime(time.Unix(0, n))
	}
	return data, ok && t.Fits(len(data))
}

// typeThatHolds returns t if its IPFIX type can hold all the values. Otherwise, as for a time before 1970, it
// returns the basic type of t.
func typeThatHolds(t Type, values ...Value) Type {
	for _, v := range values {
		if _, fits := toScalar(foreignType(t), spellOut(t, v.Data)); !fits {
			return t.basic()
		}
	}
	return t
}

// mapForeign maps an attribute of another service to a made-up element. An array becomes a basicList, and a
// structure or an array of structures becomes a subTemplateList.
func (m *Mapper) mapForeign(a Attribute, v Value, depth int) (n ipfix.Node, err error) {
	switch {
	case a.Type&Structure != 0:
		if a.Type == Structure {
			a.Type, v = Array|Structure, Value{Items: []Value{v}}
		}
		n.Semantic = ipfix.Ordered
		if n.Element, err = m.elementFor(a.Name, ipfix.TypeSubTemplateList); err == nil {
			err = m.mapGroup(&n, a, v, depth)
		}
	case a.Type&Array != 0:
		n.Element, _ = m.Model.Element(ipfix.BasicList)
		n.Semantic = ipfix.Ordered
		a.Type = Array | typeThatHolds(a.Type&^Array, v.Items...)
		if n.Member, err = m.elementFor(a.Name, foreignType(a.Type&^Array)); err == nil {
			err = forEachItem(a, v, func(a Attribute, v Value) error {
				member, err := m.mapForeign(a, v, depth)
				n.Members = append(n.Members, member)
				return err
			})
		}
	default:
		a.Type = typeThatHolds(a.Type, v)
		n.Element, err = m.elementFor(a.Name, foreignType(a.Type))
		n.Value, _ = toScalar(foreignType(a.Type), spellOut(a.Type, v.Data)) // typeThatHolds has checked it
	}
	return n, err
}

// foreignType returns the IPFIX type for an attribute of another service. A UUID or an address of either family
// becomes a string, and an unknown derived type is treated as its basic type.
func foreignType(t Type) ipfix.Type {
	if t == UUID || t == IPAddr {
		return ipfix.TypeString
	}
	for candidate := range ipfix.TypeCount {
		if TypeOf(candidate) == t {
			return candidate
		}
	}
	return foreignType(t.basic())
}

// spellOut returns a UUID or an IPAddr, the two types that IPFIX lacks, as text. It returns other data unchanged.
func spellOut(t Type, data []byte) []byte {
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

// elementFor returns an element of the given name and type, and makes one up if there is none. If an element of
// another type has the name, the type is added to it, as in volume_signed16.
func (m *Mapper) elementFor(name string, t ipfix.Type) (ipfix.Element, error) {
	e, taken := m.Model.Named(name)
	if taken && e.Type == t && e.ID.Enterprise() == ipfix.ExamplePEN {
		return e, nil
	}
	name = notInNames.ReplaceAllString(fmt.Sprintf("%.100s", name), "_")
	for _, name := range []string{name, name + "_" + t.String()} {
		e, taken = m.Model.Named(name)
		if taken && e.Type == t {
			return e, nil
		} else if !taken && m.madeUp < 1<<15-1 {
			m.madeUp++
			e = ipfix.Element{ID: ipfix.EnterpriseID(ipfix.ExamplePEN, m.madeUp), Name: name, Type: t}
			err := m.Model.Add(e)
			if err == nil {
				m.Define(e)
			}
			return e, err
		}
	}
	return e, errors.New("the document has more distinct attributes than there are element numbers")
}
