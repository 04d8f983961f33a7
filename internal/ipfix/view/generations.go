package view

// flowHash stands for a flow. With 128 bits, two flows do not share one by chance.
type flowHash [2]uint64

// generations is a bounded map that forgets the entries that were not put for the longest time. The zero value is
// ready.
type generations[V any] struct {
	recent, older map[flowHash]V // when recent is full, it replaces older
}

// take removes an entry and returns it.
func (g *generations[V]) take(key flowHash) (value V, found bool) {
	if value, found = g.recent[key]; found {
		delete(g.recent, key)
	} else if value, found = g.older[key]; found {
		delete(g.older, key)
	}
	return value, found
}

// put adds an entry that g does not have. At least size entries are kept, and at most twice as many. It reports
// whether any were forgotten.
func (g *generations[V]) put(key flowHash, value V, size int) (forgot bool) {
	if len(g.recent) == size {
		forgot = len(g.older) > 0
		clear(g.older)
		g.recent, g.older = g.older, g.recent
	}
	if g.recent == nil {
		g.recent = map[flowHash]V{}
	}
	g.recent[key] = value
	return forgot
}
