package flowipfix

import (
	"fmt"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

// A record of each shape must fill its template exactly, or all after it in
// the set would be misread.
func TestEveryShapeFillsItsTemplate(t *testing.T) {
	ids := map[uint16]bool{}
	for s := range shapes {
		r := flow.Record{Counters: flow.Counters{Packets: 3, Octets: 300}, Biflow: s.has(hasReverse)}
		r.Version, r.Protocol, r.VLANCount, r.LabelCount = 4, flow.UDP, uint8(s.vlans()), uint8(s.labels())
		r.Tunnel = [...]flow.Tunnel{inGREKey: flow.GREKey, inSegmentID: flow.VNI, inTEID: flow.TEID}[s.tunnel()]
		if s.has(hasIPv6) {
			r.Version = 6
		}
		if s.has(hasICMP) {
			r.Protocol = map[uint8]uint8{4: flow.ICMP, 6: flow.ICMPv6}[r.Version]
		}
		if s.has(hasMACs) {
			r.MACs[0] = 2
		}
		if s.has(hasEgress) {
			r.EgressCount = 2
		}
		var packets uint64
		reader := ipfix.Session{OnProblem: func(err error) { t.Errorf("shape %b: %v", s, err) }, OnRecord: func(r *ipfix.Record) {
			packets += ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount))
			ids[r.Template.ID] = true
		}}
		e := NewEncoder(Config{Nanoseconds: s.has(hasNanos)}, ipfix.MaxMessage, func(message []byte, _ flow.Tally) { reader.Decode(message) })
		e.Encode(&flow.Batch{Records: []flow.Record{r, r}, Reverse: make([]flow.Reverse, 1), Egress: []uint32{1, 2}})
		e.Flush()
		Equal(t, fmt.Sprintf("packets of shape %b", s), packets, 6)
	}
	Equal(t, "templates", len(ids), int(shapes))
}

func TestEachMessageComesWithTheFlowsInIt(t *testing.T) {
	batch := flow.Batch{Records: slices.Repeat([]flow.Record{{Counters: flow.Counters{Packets: 1, Octets: 28}}}, 100)}
	var total flow.Tally
	var decoded uint64
	reader := ipfix.Session{OnRecord: func(*ipfix.Record) { decoded++ }}
	e := NewEncoder(Config{}, 512, func(message []byte, flows flow.Tally) {
		reader.Decode(message)
		total.Add(flows)
		Equal(t, "records so far", total.Records, decoded)
	})
	e.Encode(&batch)
	e.Flush()
	Equal(t, "total", total, batch.Total())
}

func TestEncodingAllocatesNothing(t *testing.T) {
	batch := flow.Batch{Records: make([]flow.Record, flow.BatchSize)}
	e := NewEncoder(Config{}, ipfix.MaxMessage, func([]byte, flow.Tally) {})
	e.Encode(&batch)
	Equal(t, "allocations", testing.AllocsPerRun(10, func() { e.Encode(&batch) }), 0)
}

func TestARecordPastTheLimitOfTemplatesGoesWithoutItsMetadata(t *testing.T) {
	const beyond = 5
	var values [flow.AppFieldCount][]byte
	for f, e := range metadataElements {
		values[f] = make([]byte, e.Type.Size()%ipfix.VariableLength)
	}
	var packets uint64
	ids := map[uint16]bool{}
	reader := ipfix.Session{OnProblem: func(err error) { t.Error(err) }, OnRecord: func(r *ipfix.Record) {
		packets, ids[r.Template.ID] = packets+ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount)), true
	}}
	e := NewEncoder(Config{}, ipfix.MaxMessage, func(message []byte, _ flow.Tally) { reader.Decode(message) })
	for fields := range flow.AppFields(MaxMetadataTemplates + beyond) {
		e.Encode(&flow.Batch{Records: []flow.Record{{Counters: flow.Counters{Packets: 1}, MetadataAt: 1}}, Metadata: flow.AppendMetadata(nil, fields+1, &values)})
	}
	e.Flush()
	Equal(t, "packets", packets, MaxMetadataTemplates+beyond)
	Equal(t, "templates, with the plain one", len(ids), MaxMetadataTemplates+1)
	Equal(t, "shortened", e.Shortened, beyond)
}
