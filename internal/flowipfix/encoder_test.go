package flowipfix

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

// eachBaseLayout yields every base layout that a record can have.
func eachBaseLayout(yield func(layout) bool) {
	for l := range baseLayouts {
		isPossible := !l.has(isAggregated) || !l.has(hasReverse)
		if isPossible && !yield(l) {
			return
		}
	}
}

// recordOfLayout returns a record of 3 packets that has the parts of a base layout.
func recordOfLayout(l layout) flow.Record {
	r := flow.Record{Counters: flow.Counters{Packets: 3, Octets: 300}, Biflow: l.has(hasReverse)}
	r.Tuple = flow.Tuple{Version: 4, Protocol: flow.UDP}
	r.VLANCount, r.LabelCount = uint8(l.vlans()), uint8(l.labels())
	r.Tunnel = [...]flow.Tunnel{inGREKey: flow.GREKey, inSegmentID: flow.VNI, inTEID: flow.TEID}[l.tunnel()]
	if l.has(isAggregated) {
		r.Aggregation = flow.KeepNoAddress
		r.DstPort = 8 << 8
	}
	if l.has(hasIPv6) {
		r.Version = 6
	}
	if l.has(hasICMP) {
		r.Protocol = map[uint8]uint8{4: flow.ICMP, 6: flow.ICMPv6}[r.Version]
	}
	if l.has(hasMACs) {
		r.MACs[0] = 2
	}
	if l.has(hasEgress) {
		r.EgressCount = 2
	}
	return r
}

// packetCounter decodes messages, and sums up their packets by template id.
type packetCounter struct {
	session    ipfix.Session
	packets    uint64
	byTemplate map[uint16]uint64
}

func newPacketCounter(t *testing.T, what string) *packetCounter {
	c := &packetCounter{byTemplate: map[uint16]uint64{}}
	c.session.OnProblem = func(err error) { t.Errorf("%s: %v", what, err) }
	c.session.OnRecord = func(r *ipfix.Record) {
		packets := ipfix.Unsigned(r.Value(ipfix.PacketDeltaCount))
		c.packets += packets
		c.byTemplate[r.Template.ID] += packets
	}
	return c
}

func (c *packetCounter) decode(message []byte, _ flow.Tally) { c.session.Decode(message) }

// A record must fill its template exactly, or all records after it in the set would be misread.
func TestEveryLayoutFillsItsTemplate(t *testing.T) {
	ids := map[uint16]bool{}
	layouts := 0
	for l := range eachBaseLayout {
		layouts++
		what := fmt.Sprintf("layout %b", l)
		r := recordOfLayout(l)
		reader := newPacketCounter(t, what)
		e := NewEncoder(Config{Nanoseconds: l.has(hasNanos)}, ipfix.MaxMessage, reader.decode)
		e.Encode(&flow.Batch{Records: []flow.Record{r, r}, Reverse: make([]flow.Reverse, 1), Egress: []uint32{1, 2}})
		e.Flush()
		Equal(t, "packets of "+what, reader.packets, 6)
		for id := range reader.byTemplate {
			ids[id] = true
		}
	}
	Equal(t, "templates", len(ids), layouts)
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
	r.Tuple = flow.Tuple{
		Version: 4, Protocol: flow.UDP,
		Src: [16]byte{0: byte(random.Int())}, Dst: [16]byte{3: byte(random.Int())},
		SrcPort: uint16(random.Int()), DstPort: uint16(random.Int()),
	}
	r.MACs = flow.MACs{0: 2, 11: byte(random.Int())}
	r.Ingress = random.Uint32()
	r.Packets, r.Octets = random.Uint64N(1e6), random.Uint64N(1e9)
	r.Start = random.Int64N(2e18)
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

func TestTheFastPathForPlainRecordsChangesNoByte(t *testing.T) {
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
		EqualSlices(t, fmt.Sprint("messages of up to ", size, " bytes"), streams[0], streams[1])
		Equal(t, "window", encoders[0].Window, encoders[1].Window)
	}
}

func TestEncodingAllocatesNothing(t *testing.T) {
	for _, batch := range []*flow.Batch{{Records: make([]flow.Record, flow.BatchSize)}, recordOfEachPart()} {
		e := NewEncoder(Config{}, ipfix.MaxMessage, func([]byte, flow.Tally) {})
		encode := func() {
			e.Encode(batch)
			e.Flush()
		}
		encode()
		Equal(t, "allocations", testing.AllocsPerRun(10, encode), 0)
	}
}

func TestARecordPastTheLimitOfTemplatesGoesWithoutItsMetadata(t *testing.T) {
	const beyond = 5
	reader := newPacketCounter(t, "decode")
	e := NewEncoder(Config{}, ipfix.MaxMessage, reader.decode)
	records := []flow.Record{{Counters: flow.Counters{Packets: 1}, MetadataAt: 1}}
	for fields := range flow.AppFields(MaxMetadataTemplates + beyond) {
		e.Encode(&flow.Batch{Records: records, Metadata: flow.AppendMetadata(nil, fields+1, &baseAppValues)})
	}
	e.Flush()
	Equal(t, "packets", reader.packets, MaxMetadataTemplates+beyond)
	Equal(t, "templates, with the plain one", len(reader.byTemplate), MaxMetadataTemplates+1)
	Equal(t, "shortened", e.Shortened, beyond)
}
