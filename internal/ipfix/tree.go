package ipfix

import (
	"strconv"
	"strings"
)

// MaxNesting is how deep lists are opened. A deeper one is kept as raw octets.
const MaxNesting = 16

// Node is a field or a list member, decoded as far as it can be. One that is
// unknown, has a wrong length or is a broken list is an octet array that is
// named after its number.
type Node struct {
	Element
	Value []byte // unless it is a list

	Semantic Semantic
	Member   Element // of a basicList,
	Members  []Node  // and its members
	// Groups are the records of a subTemplateList, which has one group, or of a
	// subTemplateMultiList.
	Groups [][][]Node
}

// Raw describes an element whose values are not interpreted.
func Raw(id ElementID) Element { return Element{id, id.String(), TypeOctetArray} }

// Tree decodes all fields of r.
func (r *Record) Tree() []Node { return r.nodes(r.Template, r.Values, 0) }

func (r *Record) nodes(t *Template, values [][]byte, depth int) []Node {
	nodes := make([]Node, len(values))
	for i, f := range t.Fields {
		nodes[i] = r.node(f.ID, values[i], depth)
	}
	return nodes
}

func (r *Record) node(id ElementID, v []byte, depth int) Node {
	n := Node{Value: v}
	n.Element, _ = r.Session.Model.Element(id)
	ok := n.Type.Valid(v)
	if n.Type.IsList() {
		ok = depth < MaxNesting && len(v) > 0 && r.open(&n, depth+1)
	}
	if !ok {
		return Node{Element: Raw(id), Value: v}
	}
	return n
}

func (r *Record) open(n *Node, depth int) bool {
	n.Semantic = Semantic(n.Value[0])
	b := n.Value[1:]
	switch n.Type {
	case TypeBasicList:
		return r.openBasic(n, depth)
	case TypeSubTemplateList:
		return len(b) >= 2 && r.openGroup(n, b[:2], b[2:], depth)
	}
	for group := range groups(b) {
		if group == nil || !r.openGroup(n, group[:2], group[4:], depth) {
			return false
		}
	}
	return true
}

func (r *Record) openBasic(n *Node, depth int) bool {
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

// Key returns the name that text formats have for n, and reports whether that
// tells a basicList's member: a generic list goes by its member plus "List".
func (m *Model) Key(n *Node) (key string, implied bool) {
	if n.ID == BasicList && n.Type == TypeBasicList {
		if _, taken := m.Named(n.Member.Name + "List"); !taken {
			return n.Member.Name + "List", true
		}
	}
	return n.Name, false
}

// Keys returns the keys of a record's fields. A repeated one gets #2, #3 and so on.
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

// FromKey undoes Keys. The node has its Element and, if the key tells, its Member.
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
