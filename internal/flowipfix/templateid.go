package flowipfix

// This file assigns template ids. A collector that misses a restart or an upgrade of the probe keeps its
// templates, so a format should have the same id in every run and release. The ids are divided for good:
//
//	   256 to   1023  options records
//	  1024 to   5119  base layouts, each with a fixed id
//	  5120 to 0xefff  base layouts with base application fields, hashed
//	0xf000 to 0xf7ff  base layouts of aggregates, each with a fixed id
//	0xf800 to 0xffbf  extended formats, hashed
//	0xffc0 and above  left to programs that add records to the probe's, such as collect and anonymize
//
// The base is the first 13 layout bits and the first 16 application fields. A format that has any later bit or
// field is extended. Since those have a range to themselves, adding a bit or a field moves no id of the base.
//
// There are more formats than ids, which is why some ids are hashes. A hashed id is the same in every run,
// unless another format of the session has taken it first.

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// The ids of the options templates. A new one goes last.
const (
	samplingTemplate = ipfix.MinTemplateID + iota
	timeWindowTemplate
	interfaceTemplate
	timeoutTemplate
	meteringTemplate
	meteringLossTemplate
	exportLossTemplate
	sessionTemplate
	noteTemplate
	checksumTemplate
	typeTemplate
)

// Where the ranges of flow templates begin and end.
const (
	firstFlowTemplate      = 1024
	firstMetadataTemplate  = 5120
	firstAggregateTemplate = 0xf000
	firstExtendedTemplate  = 0xf800
	endOfExtendedTemplates = 0xffc0
)

// The extent of the base, which never changes.
const (
	baseLayouts   layout         = 1 << 13 // every base layout is less
	baseAppFields flow.AppFields = 1<<16 - 1
)

// The limits of one session. A record that needs a further template is written in its base layout, without
// metadata, and counts in Encoder.Shortened.
const (
	// MaxMetadataTemplates is the most templates for base layouts with base application fields.
	MaxMetadataTemplates = 4096
	// maxExtendedTemplates is the most templates for extended formats.
	maxExtendedTemplates = endOfExtendedTemplates - firstExtendedTemplate
)

// fixedTemplateID returns the id of a base layout without application fields.
func fixedTemplateID(l layout) uint16 {
	if !l.has(isAggregated) {
		return firstFlowTemplate + uint16(l)
	}
	// An aggregate is never a biflow, so the bits above hasReverse move down by one. That halves the range.
	below, above := l%hasReverse, l%isAggregated/hasNanos
	return firstAggregateTemplate + uint16(above*hasReverse|below)
}

func (k formatKey) isExtended() bool {
	return k.layout >= baseLayouts || k.appFields&^baseAppFields != 0
}

// hashedIDs assigns the hashed template ids of one session. The zero value is ready.
type hashedIDs struct {
	taken              map[uint16]bool
	metadata, extended int // how many ids of each range are taken
}

// hashMultiplier is 2^64 divided by the golden ratio.
const hashMultiplier = 0x9e3779b97f4a7c15

// assign takes an id for a key that has none yet. It fails if the session has reached the limit for such keys.
func (h *hashedIDs) assign(key formatKey) (id uint16, ok bool) {
	switch isExtended := key.isExtended(); {
	case isExtended && h.extended < maxExtendedTemplates:
		id = h.freeExtendedID(key)
		h.extended++
	case !isExtended && h.metadata < MaxMetadataTemplates:
		id = h.freeMetadataID(key)
		h.metadata++
	default:
		return 0, false
	}
	if h.taken == nil {
		h.taken = map[uint16]bool{}
	}
	h.taken[id] = true
	return id, true
}

// freeMetadataID hashes until it finds a free id. At most one id in 13 of its range is ever taken.
func (h *hashedIDs) freeMetadataID(key formatKey) uint16 {
	const ids = firstAggregateTemplate - firstMetadataTemplate
	hash := uint64(key.layout)<<16 | uint64(key.appFields)
	for {
		hash = flow.Fold(hash+1, hashMultiplier)
		if id := uint16(firstMetadataTemplate + hash>>32%ids); !h.taken[id] {
			return id
		}
	}
}

// freeExtendedID returns the first free id from the key's hash on. Its range can fill up, and only a linear
// search is sure to find the last free id.
func (h *hashedIDs) freeExtendedID(key formatKey) uint16 {
	hash := flow.Fold(uint64(key.layout)<<32|uint64(key.appFields), hashMultiplier)
	for at := flow.Fold(hash, hashMultiplier) >> 32; ; at++ {
		if id := uint16(firstExtendedTemplate + at%maxExtendedTemplates); !h.taken[id] {
			return id
		}
	}
}
