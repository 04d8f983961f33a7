package flowipfix

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

// A collector that misses an upgrade of the probe keeps its templates, so an id must keep its fields.
func TestEveryShapeKeepsItsTemplateIDAndFields(t *testing.T) {
	var ids, fields []byte
	for s := range shapes {
		if s.has(isAggregated) && s.has(hasReverse) {
			continue
		}
		template := s.template()
		ids = be.AppendUint16(ids, template.ID)
		for _, f := range template.Fields {
			fields = fmt.Appendf(fields, "%d %d %d\n", template.ID, f.ID, f.Length)
		}
	}
	Equal(t, "the first id", shape(0).templateID(), 1024)
	Equal(t, "the first aggregate's id", isAggregated.templateID(), 0xf000)
	Equal(t, "digest of the ids", fmt.Sprintf("%.16x", sha256.Sum256(ids)), "7a5a04d0198486b74c6620575f03e42e")
	Equal(t, "digest of the fields", fmt.Sprintf("%.16x", sha256.Sum256(fields)), "095418a7d46e253e6afbdd2a4df82eff")
}

func TestTemplatesWithMetadataKeepTheirIDsInARangeOfTheirOwn(t *testing.T) {
	var templates metadataTemplates
	var ids []byte
	for i := range MaxMetadataTemplates {
		id := templates.of(shape(i), flow.AppFields(i+1)).ID
		if id <= (isAggregated-1).templateID() || id >= isAggregated.templateID() {
			t.Fatalf("layout %d has id %d, which is for shapes without metadata", i, id)
		}
		ids = be.AppendUint16(ids, id)
	}
	Equal(t, "digest of the ids", fmt.Sprintf("%.16x", sha256.Sum256(ids)), "193136e45a167f615d0153ab4b7aab18")
}

// Random layouts meet at the same hash, which consecutive ones do not.
func TestNoTwoLayoutsWithMetadataShareAnID(t *testing.T) {
	var templates metadataTemplates
	random := rand.New(rand.NewPCG(1, 2))
	ids := map[uint16]bool{}
	for i := range MaxMetadataTemplates {
		fields := flow.AppFields(random.Uint32()) | 1
		ids[templates.of(shape(i), fields).ID] = true
	}
	Equal(t, "distinct ids", len(ids), MaxMetadataTemplates)
}
