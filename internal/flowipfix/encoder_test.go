package flowipfix

import (
	"bytes"
	"fmt"
	"math/rand/v2"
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
	want := 0
	for s := range shapes {
		if s.has(isAggregated) && s.has(hasReverse) {
			continue
		}
		want++
		r := flow.Record{Counters: flow.Counters{Packets: 3, Octets: 300}, Biflow: s.has(hasReverse)}
		r.Version, r.Protocol, r.VLANCount, r.LabelCount = 4, flow.UDP, uint8(s.vlans()), uint8(s.labels())
		r.Tunnel = [...]flow.Tunnel{inGREKey: flow.GREKey, inSegmentID: flow.VNI, inTEID: flow.TEID}[s.tunnel()]
		if s.has(isAggregated) {
			r.Aggregation, r.DstPort = flow.KeepNoAddress, 8<<8
		}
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
	Equal(t, "templates", len(ids), want)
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

// randomRecord returns a record that is mostly plain, and otherwise differs from a plain one in one part.
func randomRecord(random *rand.Rand) (r flow.Record) {
	r.Version, r.Protocol = 4, flow.UDP
	r.Src[0], r.Dst[3], r.MACs[0], r.MACs[11] = byte(random.Int()), byte(random.Int()), 2, byte(random.Int())
	r.SrcPort, r.DstPort, r.Ingress = uint16(random.Int()), uint16(random.Int()), random.Uint32()
	r.Packets, r.Octets, r.Start = random.Uint64N(1e6), random.Uint64N(1e9), random.Int64N(2e18)
	r.End = r.Start + random.Int64N(1e9)
	changes := []func(){
		func() { r.Version = 6 }, func() { r.Protocol = flow.ICMP }, func() { r.MACs = flow.MACs{} },
		func() { r.VLANCount = 1 }, func() { r.LabelCount = 1 }, func() { r.Tunnel = flow.VNI },
		func() { r.EgressCount = 1 }, func() { r.Biflow = true }, func() { r.MetadataAt = 1 },
		func() { r.Aggregation = flow.KeepNoAddress },
	}
	if i := random.IntN(20 * len(changes)); i < len(changes) {
		changes[i]()
	}
	return r
}

func TestABatchIsEncodedAsItsRecordsAre(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	batch := flow.Batch{Reverse: make([]flow.Reverse, 1), Egress: []uint32{7}}
	batch.Metadata = flow.AppendMetadata(nil, 1<<flow.DNSName, &[flow.AppFieldCount][]byte{flow.DNSName: []byte("a")})
	for range 5000 {
		batch.Records = append(batch.Records, randomRecord(random))
	}
	for _, size := range []int{512, 1400, ipfix.MaxMessage} {
		var streams [2][]byte
		var encoders [2]*Encoder
		for i := range encoders {
			encoders[i] = NewEncoder(Config{Nanoseconds: size == 1400}, size, func(message []byte, flows flow.Tally) {
				streams[i] = fmt.Append(append(streams[i], message...), flows)
			})
		}
		encoders[0].Encode(&batch)
		for i := range batch.Records {
			encoders[1].EncodeRecord(&batch, &batch.Records[i])
		}
		encoders[0].Flush()
		encoders[1].Flush()
		Equal(t, fmt.Sprint("same messages of up to ", size, " bytes"), bytes.Equal(streams[0], streams[1]), true)
		Equal(t, "window", encoders[0].Window, encoders[1].Window)
	}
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
