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

// CopyTo copies m with two plain moves. Assigning the array would go through a temporary, in case the two overlap,
// and stall on that.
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
	TCPFlags        uint8 // of all packets, ORed
	TOS             uint8 // of the first packet
	MinTTL, MaxTTL  uint8
}

// EndReason is why a record has ended. Up to LackOfResources, the values are those of the flowEndReason element.
type EndReason uint8

// The reasons for which a record leaves the cache.
const (
	IdleTimeout EndReason = iota + 1
	ActiveTimeout
	EndOfFlow
	ForcedEnd
	LackOfResources
	NextQuestion // the flow has asked another DNS question; the record says EndOfFlow
	EndReasons   // one more than the highest reason
)

func (r EndReason) String() string {
	return [...]string{
		"", "idle timeout", "active timeout", "TCP end", "end of run", "cache full", "next DNS question",
	}[r]
}

// Exported returns the flowEndReason that stands for r in a record.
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
	EgressCount uint8  // the number of egress interfaces
	AllEgress   bool   // each egress interface carried every packet
	Reason      EndReason
	// Biflow says that the responder sent packets too (RFC 5103). Start and End
	// then span both directions.
	Biflow bool
	// MetadataAt is 1 more than an index into Batch.Metadata, or 0 for none.
	MetadataAt uint32
	// Aggregation is not Exact if the record stands for many flows of a flood.
	Aggregation Aggregation
}

// Reverse is the responder's half of a biflow.
type Reverse struct {
	Counters
	Ingress uint32
	Egress  uint32 // the lowest egress interface, or 0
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
