package view

// This file tells from a template what its records may say, so that a caller need not look at each record.

import (
	"slices"

	"flowprobe/internal/ipfix"
)

// MayTranslate reports whether the views of a template's records may have a Translation.
func MayTranslate(t *ipfix.Template) bool {
	return slices.ContainsFunc(t.Fields, func(f ipfix.Field) bool { return meanings[f.ID].role == translation })
}

// MayAggregate reports whether a template's records may be aggregates; see Flow.IsAggregated.
func MayAggregate(t *ipfix.Template) bool {
	var has Presence
	for _, f := range t.Fields {
		has |= meanings[f.ID].has
	}
	return has&hasPrefixes == hasPrefixes
}
