package filter

// This file turns long chains of alternatives into sets, so that "host A or host B or ..." costs what a list does.

// minFolded is the least number of alternatives for which a set is made. Fewer are as fast one by one.
const minFolded = 8

// fold returns a tree that means what n does, with sets in place of many alternatives for one value.
func fold(n *node) *node {
	switch n.op {
	case opNot:
		return &node{op: opNot, left: fold(n.left)}
	case opOr:
		return foldAlternatives(n.operands(opOr, nil))
	case opAnd:
		return foldConditions(n.operands(opAnd, nil))
	}
	return n
}

// operands appends the operands of a chain of "and" or "or", from left to right.
func (n *node) operands(op operator, all []*node) []*node {
	if n.op != op {
		return append(all, n)
	}
	return n.right.operands(op, n.left.operands(op, all))
}

// foldConditions joins conditions with "and". Many negated ones become the negation of their alternatives.
func foldConditions(conditions []*node) (all *node) {
	var excluded []*node
	for _, n := range conditions {
		if n.op == opNot && len(conditions) >= minFolded {
			excluded = n.left.operands(opOr, excluded)
		} else {
			all = join(opAnd, all, fold(n))
		}
	}
	if excluded == nil {
		return all
	}
	return join(opAnd, all, &node{op: opNot, left: foldAlternatives(excluded)})
}

// foldAlternatives joins alternatives with "or". A set takes the place of the first of its members.
func foldAlternatives(alternatives []*node) (either *node) {
	type tested struct {
		op    operator
		field Field
	}
	groups := map[tested][]*node{}
	for _, n := range alternatives {
		if key := (tested{n.op, n.field}); n.fitsInSet() {
			groups[key] = append(groups[key], n)
		}
	}
	for _, n := range alternatives {
		if group := groups[tested{n.op, n.field}]; len(group) < minFolded || !n.fitsInSet() {
			either = join(opOr, either, fold(n))
		} else if n == group[0] {
			either = join(opOr, either, setOf(group))
		}
	}
	return either
}

// fitsInSet reports whether n is a leaf whose values can go into a set.
func (n *node) fitsInSet() bool {
	switch {
	case n.op <= opNot || n.op == opFlags || n.numbers != nil || n.texts != nil:
		return false
	case n.addresses != nil: // a long list is not copied
		return len(n.addresses.ipv4.ranges)+len(n.addresses.ipv6.ranges) == 1
	case n.kind == domain:
		_, ok := listedName(n.text)
		return ok && n.orders == equalOrder
	}
	return n.kind != Text || n.orders == equalOrder
}

// setOf returns one leaf with the values of several, which all test the same thing.
func setOf(leaves []*node) *node {
	set := newSet(leaves[0].kind)
	set.op, set.field, set.kind = leaves[0].op, leaves[0].field, leaves[0].kind
	for _, n := range leaves {
		switch {
		case n.kind == Number:
			set.numbers.add(n.low, n.high)
		case n.kind == Text:
			set.texts.add(n.text)
		case n.kind == domain:
			name, _ := listedName(n.text)
			set.texts.add(name)
		case n.addresses == nil:
			set.addresses.addPrefix(n.net)
		default:
			set.addresses.ipv4.ranges = append(set.addresses.ipv4.ranges, n.addresses.ipv4.ranges...)
			set.addresses.ipv6.ranges = append(set.addresses.ipv6.ranges, n.addresses.ipv6.ranges...)
		}
	}
	set.finishSet()
	return &set
}
