package flow

// TCP flags that the flow cache acts on.
const (
	FIN = 0x01
	SYN = 0x02
	RST = 0x04
	ACK = 0x10
)

// MACs holds the destination and then the source address of an Ethernet
// header. It is zero where the link has none.
type MACs [12]byte

// CopyTo compiles to plain moves. Assigning an array would go through a
// temporary, in case the two overlap, and stall on it.
func (m *MACs) CopyTo(to *MACs) {
	le.PutUint64(to[:], le.Uint64(m[:]))
	le.PutUint32(to[8:], le.Uint32(m[8:]))
}

// Packet is one decoded packet.
type Packet struct {
	Key
	Observation
	Deep DeepLabels // only the first LabelCount-TopLabels entries are set
}

// Observation is what a packet adds to its flow.
type Observation struct {
	Time      int64 // nanoseconds since 1970
	Octets    uint32
	Count     uint32 // 1, or the segments of a packet that offload merged
	MACs      MACs
	LabelBits LabelBits
	TCPFlags  uint8
	TOS       uint8
	TTL       uint8
}

// Counters sums up the packets of one direction of a flow.
type Counters struct {
	Packets, Octets uint64
	Start, End      int64 // nanoseconds since 1970
	MACs            MACs  // of the first packet
	TCPFlags        uint8 // of any packet
	TOS             uint8 // of the first packet
	MinTTL, MaxTTL  uint8
}

// EndReason is why a record has ended, by the numbers of the flowEndReason element.
type EndReason uint8

// The reasons for which a record leaves the cache.
const (
	IdleTimeout EndReason = iota + 1
	ActiveTimeout
	EndOfFlow
	ForcedEnd
	LackOfResources
	NextQuestion // of DNS; its records say EndOfFlow
	EndReasons   // one more than the highest reason
)

func (r EndReason) String() string {
	return [...]string{"", "idle timeout", "active timeout", "TCP end", "end of run", "cache full", "next DNS question"}[r]
}

// Exported returns what a record says for r.
func (r EndReason) Exported() EndReason {
	if r == NextQuestion {
		return EndOfFlow
	}
	return r
}

// Record is an expired flow. Its rare and bulky parts are in its Batch.
type Record struct {
	Key
	Counters
	LabelBits   LabelBits
	DeepAt      uint16 // index into Batch.Deep, if LabelCount > TopLabels
	ReverseAt   uint16 // index into Batch.Reverse, if Biflow
	EgressAt    uint16 // index into Batch.Egress
	EgressCount uint8
	AllEgress   bool // each of those interfaces carried every packet
	Reason      EndReason
	// Biflow says that the responder sent packets too (RFC 5103). Start and End
	// then span both directions.
	Biflow bool
	// MetadataAt is 1 more than an index into Batch.Metadata, or 0 for none.
	MetadataAt uint32
	// Aggregation is not Exact if the record stands for many flows of a flood.
	Aggregation Aggregation
}

// BatchSize is the most records in a Batch.
const BatchSize = 1024

// Batch is the unit in which records change hands.
type Batch struct {
	Records []Record
	Deep    []DeepLabels
	Reverse []Reverse
	Egress  []uint32
	// Metadata is nil unless the meter looks at applications.
	Metadata []byte
}

// Reverse is the responder's half of a biflow.
type Reverse struct {
	Counters
	Ingress, Egress uint32 // the lowest, or 0
}

// EgressOf returns the egress interfaces of r, a record of b, in ascending order.
func (b *Batch) EgressOf(r *Record) []uint32 { return b.Egress[r.EgressAt:][:r.EgressCount] }

// NewBatch returns an empty batch that never needs to grow.
func NewBatch(withMetadata bool) Batch {
	b := Batch{
		Records: make([]Record, 0, BatchSize),
		Deep:    make([]DeepLabels, 0, BatchSize),
		Reverse: make([]Reverse, 0, BatchSize),
		Egress:  make([]uint32, 0, 4*BatchSize),
	}
	if withMetadata {
		b.Metadata = make([]byte, 0, batchMetadataSize)
	}
	return b
}

// Full reports whether another record might not fit.
func (b *Batch) Full() bool {
	return len(b.Records) == BatchSize || len(b.Egress)+MaxEgress > cap(b.Egress) || len(b.Metadata)+MaxMetadata > batchMetadataSize
}

// Reset empties b.
func (b *Batch) Reset() { b.CopyFrom(&Batch{}) }

// CopyFrom makes b a copy of src.
func (b *Batch) CopyFrom(src *Batch) {
	b.Records = append(b.Records[:0], src.Records...)
	b.Deep = append(b.Deep[:0], src.Deep...)
	b.Reverse = append(b.Reverse[:0], src.Reverse...)
	b.Egress = append(b.Egress[:0], src.Egress...)
	b.Metadata = append(b.Metadata[:0], src.Metadata...)
}

// Tally returns what r, a record of b, stands for.
func (b *Batch) Tally(r *Record) Tally {
	if r.Biflow {
		back := &b.Reverse[r.ReverseAt]
		return Tally{1, r.Packets + back.Packets, r.Octets + back.Octets}
	}
	return Tally{1, r.Packets, r.Octets}
}

// Total returns what all records of b stand for.
func (b *Batch) Total() (t Tally) {
	for i := range b.Records {
		t.Add(b.Tally(&b.Records[i]))
	}
	return t
}

// Tally counts flow records and the traffic in them.
type Tally struct{ Records, Packets, Octets uint64 }

// Add adds o to t.
func (t *Tally) Add(o Tally) {
	t.Records += o.Records
	t.Packets += o.Packets
	t.Octets += o.Octets
}

// Minus returns t less o.
func (t Tally) Minus(o Tally) Tally {
	return Tally{t.Records - o.Records, t.Packets - o.Packets, t.Octets - o.Octets}
}
