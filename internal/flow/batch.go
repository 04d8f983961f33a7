package flow

// BatchSize is the most records in a Batch.
const BatchSize = 1024

// Batch is the unit in which records go from the flow cache to the sinks. Its memory is reused, so a receiver that
// wants to keep records has to copy them.
type Batch struct {
	Records []Record
	// The rare and bulky parts of the records, which refer to them by index.
	Deep    []DeepLabels
	Reverse []Reverse
	Egress  []uint32
	// Metadata has the Metadata of one record after another. It is nil unless the meter reads applications.
	Metadata []byte
}

// EgressOf returns the egress interfaces of r, a record of b, in ascending order.
func (b *Batch) EgressOf(r *Record) []uint32 { return b.Egress[r.EgressAt:][:r.EgressCount] }

// NewBatch returns an empty batch that never needs to grow, as long as no record is added once it is Full.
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
	return len(b.Records) == BatchSize ||
		len(b.Egress)+MaxEgress > cap(b.Egress) ||
		len(b.Metadata)+MaxMetadata > batchMetadataSize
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

// Tally returns the traffic of r, a record of b, in both directions.
func (b *Batch) Tally(r *Record) Tally {
	if r.Biflow {
		back := &b.Reverse[r.ReverseAt]
		return Tally{1, r.Packets + back.Packets, r.Octets + back.Octets}
	}
	return Tally{1, r.Packets, r.Octets}
}

// Total returns the sum of the tallies of all records.
func (b *Batch) Total() (t Tally) {
	for i := range b.Records {
		t.Add(b.Tally(&b.Records[i]))
	}
	return t
}
