package flowipfix

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

// A collector that misses an upgrade of the probe keeps its templates, so the digests in this file never change.
func digest(b []byte) string { return fmt.Sprintf("%.16x", sha256.Sum256(b)) }

func checkFixedIDsAndFields(t *testing.T, session *formats) {
	t.Helper()
	var ids, fields []byte
	for l := range eachBaseLayout {
		template := session.base(l).template
		ids = be.AppendUint16(ids, template.ID)
		for _, f := range template.Fields {
			fields = fmt.Appendf(fields, "%d %d %d\n", template.ID, f.ID, f.Length)
		}
	}
	Equal(t, "digest of the ids", digest(ids), "7a5a04d0198486b74c6620575f03e42e")
	Equal(t, "digest of the fields", digest(fields), "095418a7d46e253e6afbdd2a4df82eff")
}

func checkMetadataIDs(t *testing.T, session *formats) {
	t.Helper()
	var ids []byte
	for i := range MaxMetadataTemplates {
		id := session.hashed(formatKey{layout(i), flow.AppFields(i + 1)}).template.ID
		Between(t, "id", id, fixedTemplateID(isAggregated-1)+1, fixedTemplateID(isAggregated)-1)
		ids = be.AppendUint16(ids, id)
	}
	Equal(t, "digest of the ids", digest(ids), "193136e45a167f615d0153ab4b7aab18")
}

func TestEveryBaseLayoutKeepsItsTemplateIDAndFields(t *testing.T) {
	Equal(t, "the first id", fixedTemplateID(0), 1024)
	Equal(t, "the first aggregate's id", fixedTemplateID(isAggregated), 0xf000)
	checkFixedIDsAndFields(t, &formats{})
}

func TestTemplatesWithMetadataKeepTheirIDsInARangeOfTheirOwn(t *testing.T) {
	checkMetadataIDs(t, &formats{})
}

// The keys are random because consecutive keys never meet at the same hash.
func TestNoTwoFormatsWithMetadataShareAnID(t *testing.T) {
	var session formats
	random := rand.New(rand.NewPCG(1, 2))
	ids := map[uint16]bool{}
	for i := range MaxMetadataTemplates {
		fields := flow.AppFields(random.Uint32())&baseAppFields | 1
		ids[session.hashed(formatKey{layout(i), fields}).template.ID] = true
	}
	Equal(t, "distinct ids", len(ids), MaxMetadataTemplates)
}

// A layout bit and an application field that stand for future ones.
const (
	futurePart     layout         = 1 << 31
	futureAppField flow.AppFields = 1 << 31
)

// addFutureGroup adds a field to the table for the length of a test, in the way that a new release would.
func addFutureGroup(t *testing.T) {
	released := fieldGroups
	t.Cleanup(func() { fieldGroups = released })
	number := func(record) uint64 { return 64496 }
	fieldGroups = append(slices.Clone(released), unsigned(with(futurePart), ipfix.BgpSourceAsNumber, 4, number))
}

func TestNewGroupsAndApplicationFieldsMoveNoID(t *testing.T) {
	addFutureGroup(t)
	var session formats
	owners := map[uint16]formatKey{}
	for l := range eachBaseLayout {
		owners[fixedTemplateID(l)] = formatKey{layout: l}
	}
	// The extended formats come first and fill their range, so they get every chance to take another's id.
	for i := range layout(maxExtendedTemplates / 2) {
		for _, key := range []formatKey{{i | futurePart, flow.AppFields(i % 2)}, {i, futureAppField}} {
			id, _ := session.ids.assign(key)
			Between(t, fmt.Sprintf("id of %+v", key), id, 0xf800, 0xffbf)
			if owner, isTaken := owners[id]; isTaken {
				t.Fatalf("%+v and %+v share id %d", key, owner, id)
			}
			owners[id] = key
		}
	}
	checkFixedIDsAndFields(t, &session)
	checkMetadataIDs(t, &session)
}

func TestAnExtendedFormatHasTheSameIDInEveryRelease(t *testing.T) {
	var session hashedIDs
	var ids []uint16
	for _, key := range []formatKey{{1<<13 | hasMACs, 0}, {1<<14 | hasMACs, 1}, {hasMACs, 1 << 16}} {
		id, _ := session.assign(key)
		ids = append(ids, id)
	}
	EqualSlices(t, "ids", ids, []uint16{0xfad4, 0xf90f, 0xfd77})
}

func TestAnExtendedRecordPastTheLimitOfTemplatesFallsBackToItsBaseLayout(t *testing.T) {
	addFutureGroup(t)
	e := NewEncoder(Config{}, ipfix.MaxMessage, func([]byte, flow.Tally) {})
	r := record{Record: new(plainRecord()), batch: &flow.Batch{}, layout: hasMACs | futurePart}
	base := e.formats.base(hasMACs)
	extended := e.formatFor(r)
	EqualSlices(t, "fields", extended.template.Fields,
		slices.Concat(base.template.Fields, []ipfix.Field{{ID: ipfix.BgpSourceAsNumber, Length: 4}}))
	encode := func(f *format) []byte { return f.appendRecord(make([]byte, 0, maxRecord), r) }
	EqualSlices(t, "record", encode(extended), append(encode(base), 0, 0, 0xfb, 0xf0))

	for l := range layout(maxExtendedTemplates) { // one of these is the layout above
		r.layout = l | futurePart
		e.formatFor(r)
	}
	Equal(t, "shortened, at the limit", e.Shortened, 0)
	r.layout = hasEgress | futurePart
	Equal(t, "id past the limit", e.formatFor(r).template.ID, fixedTemplateID(hasEgress))
	Equal(t, "shortened", e.Shortened, 1)
}
