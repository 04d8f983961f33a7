package ipfix

import (
	"strconv"
	"strings"
)

// MaxNesting is how deep lists are opened. A deeper one is kept as raw octets.
const MaxNesting = 16

// Node is a field or a list member, decoded as far as it can be. If its element is unknown, or its value is invalid
// or a broken list, the node has the Raw element: an octet array that is named after the element's number.
type Node struct {
	Element
	// Value is the encoded value. In a decoded node it is a subslice of the record. Assemble sets it for a list.
	Value []byte

	// Semantic is set for each kind of list.
	Semantic Semantic
	// Member is the element of a basicList's members.
	Member Element
	// Members are the members of a basicList.
	Members []Node
	// Groups are the records of a subTemplateList, which has one group, or of a subTemplateMultiList.
	// The indexes are the group, the record and the field.
	Groups [][][]Node
}

// Raw describes an element whose values are not interpreted.
func Raw(id ElementID) Element { return Element{id, id.String(), TypeOctetArray} }

// Tree decodes all fields of r, which must have its Values. The nodes are new, but their values point into r.
func (r *Record) Tree() []Node { return r.nodes(r.Template, r.Values, 0) }

func (r *Record) nodes(t *Template, values [][]byte, depth int) []Node {
	nodes := make([]Node, len(values))
	for i, f := range t.Fields {
		nodes[i] = r.node(f.ID, values[i], depth)
	}
	return nodes
}

// node decodes a value that lies inside depth lists.
func (r *Record) node(id ElementID, v []byte, depth int) Node {
	n := Node{Value: v}
	n.Element, _ = r.Session.Model.Element(id)
	ok := n.Type.Valid(v)
	if n.Type.IsList() {
		ok = depth < MaxNesting && len(v) > 0 && r.openList(&n, depth+1)
	}
	if !ok {
		return Node{Element: Raw(id), Value: v}
	}
	return n
}

// openList decodes the Value of n, which must not be empty, into its list fields. It reports false if the list is
// broken.
func (r *Record) openList(n *Node, depth int) bool {
	n.Semantic = Semantic(n.Value[0])
	b := n.Value[1:]
	switch n.Type {
	case TypeBasicList:
		return r.openBasicList(n, depth)
	case TypeSubTemplateList:
		return len(b) >= 2 && r.openGroup(n, b[:2], b[2:], depth)
	}
	for group := range multiListGroups(b) {
		if group == nil || !r.openGroup(n, group[:2], group[4:], depth) {
			return false
		}
	}
	return true
}

func (r *Record) openBasicList(n *Node, depth int) bool {
	list, err := ParseList(n.Value)
	if err != nil {
		return false
	}
	n.Member, _ = r.Session.Model.Element(list.Field.ID)
	for v := range list.Values {
		n.Members = append(n.Members, r.node(list.Field.ID, v, depth))
	}
	for _, m := range n.Members { // one bad member makes all raw, so that they have one type
		if m.Element != n.Member {
			n.Member = m.Element
			for i := range n.Members {
				n.Members[i] = Node{Element: n.Member, Value: n.Members[i].Value}
			}
			break
		}
	}
	return true
}

// openGroup appends to n.Groups the records in b, which are of the template that id names. It reports false if they
// are broken, or if there are any and the template is not in force.
func (r *Record) openGroup(n *Node, id, b []byte, depth int) bool {
	t := r.subTemplate(id).Template
	group := [][]Node{}
	for len(b) > 0 {
		if t == nil {
			return false
		}
		values, rest, err := t.Split(nil, b)
		if err != nil {
			return false
		}
		group, b = append(group, r.nodes(t, values, depth)), rest
	}
	n.Groups = append(n.Groups, group)
	return true
}

// Key returns the name that text formats have for n. A field of the generic element basicList is named after its
// member, as in egressInterfaceList, unless an element has that name; implied reports that the key thus names the
// member.
func (m *Model) Key(n *Node) (key string, implied bool) {
	if n.ID == BasicList && n.Type == TypeBasicList {
		if _, taken := m.Named(n.Member.Name + "List"); !taken {
			return n.Member.Name + "List", true
		}
	}
	return n.Name, false
}

// Keys returns the Key of each of a record's fields. A repeated key gets #2, #3 and so on appended.
func (m *Model) Keys(nodes []Node) []string {
	keys, seen := make([]string, len(nodes)), make(map[string]int, len(nodes))
	for i := range nodes {
		key, _ := m.Key(&nodes[i])
		seen[key]++
		if seen[key] > 1 {
			key += "#" + strconv.Itoa(seen[key])
		}
		keys[i] = key
	}
	return keys
}

// FromKey undoes Keys for one key. The node has its Element and, if the key implies one, its Member.
func (m *Model) FromKey(key string) (n Node, ok bool) {
	key, _, _ = strings.Cut(key, "#")
	n.Element, ok = m.Named(key)
	if ok {
		return n, true
	}
	member, isList := strings.CutSuffix(key, "List")
	n.Element, _ = m.Element(BasicList)
	n.Member, ok = m.Named(member)
	return n, ok && isList
}
