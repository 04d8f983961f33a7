package ipfix

import "cmp"

// defaultCacheLimit is the number of templates that a TemplateCache holds unless its Limit is set.
const defaultCacheLimit = 256

// TemplateCache remembers a value that is derived from a template, so that it need not be derived for each record.
// Templates are told apart by their addresses, so a redefinition has an entry of its own.
//
// The cache is bounded, because input can define templates without end: when it is full, it forgets every entry.
// It must therefore hold only what can be derived again. The zero value is ready. One goroutine owns a cache;
// even Get changes it.
type TemplateCache[V any] struct {
	// Limit is the most templates that are held. Zero means 256.
	Limit int

	// Records come in runs of one template, so most lookups end at last. Most of the others end at byID, which is
	// indexed by the template id modulo its length. That length is a prime, to keep ids apart that differ in one bit.
	last cacheEntry[V]
	byID [13]cacheEntry[V]
	all  map[*Template]V
}

// cacheEntry is the result of one lookup, which may be that the template has no value.
type cacheEntry[V any] struct {
	template *Template
	value    V
	found    bool
}

// Get returns the value that was put for t, and reports whether the cache holds one. It never allocates.
//
// Get is called for each record, and is just small enough to be inlined. After changing it, check with
// `go build -gcflags=-m ./internal/ipfix/view`.
func (c *TemplateCache[V]) Get(t *Template) (V, bool) {
	if c.last.template != t {
		c.lookUp(t)
	}
	return c.last.value, c.last.found
}

// lookUp makes t's entry the last one.
func (c *TemplateCache[V]) lookUp(t *Template) {
	c.last.template = t
	c.last.value, c.last.found = c.GetForSet(t)
}

// GetForSet is Get for a caller that asks once for each set, and not for each record. Its template changes from call
// to call, so a comparison with the last one would mostly cost a mispredicted branch.
func (c *TemplateCache[V]) GetForSet(t *Template) (V, bool) {
	slot := &c.byID[int(t.ID)%len(c.byID)]
	if slot.template != t {
		slot.template = t
		slot.value, slot.found = c.all[t]
	}
	return slot.value, slot.found
}

// Put sets or replaces the value for t. If t is new and the cache is full, it first forgets all other templates.
func (c *TemplateCache[V]) Put(t *Template, value V) {
	_, replaces := c.all[t]
	isFull := len(c.all) >= cmp.Or(c.Limit, defaultCacheLimit)
	if c.all == nil || isFull && !replaces {
		c.all = map[*Template]V{}
		clear(c.byID[:])
	}
	c.all[t] = value
	c.last = cacheEntry[V]{t, value, true}
	c.byID[int(t.ID)%len(c.byID)] = c.last
}
