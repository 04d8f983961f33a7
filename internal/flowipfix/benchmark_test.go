package flowipfix

import (
	"slices"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// BenchmarkEncode measures the time for one record: in a whole batch, as files are written, and singly, as
// records are sent to a collector.
func BenchmarkEncode(b *testing.B) {
	only := func(change func(*flow.Record)) []flow.Record {
		r := plainRecord()
		change(&r)
		return []flow.Record{r}
	}
	batch := recordOfEachPart()
	for _, c := range []struct {
		name    string
		records []flow.Record
	}{
		{"plain", only(func(*flow.Record) {})},
		{"ipv6", only(toIPv6)},
		{"vlan", only(func(r *flow.Record) { r.VLANCount = 1 })},
		{"mpls", only(func(r *flow.Record) { r.LabelCount = 2 })},
		{"vxlan", only(func(r *flow.Record) { r.Tunnel = flow.VNI })},
		{"biflow", only(func(r *flow.Record) { r.Biflow = true })},
		{"metadata", only(func(r *flow.Record) { r.MetadataAt = 1 })},
		{"mixed", batch.Records},
	} {
		batch.Records = slices.Repeat(c.records, flow.BatchSize/len(c.records))
		e := NewEncoder(Config{}, ipfix.MaxMessage, func([]byte, flow.Tally) {})
		b.Run(c.name+"/batch", func(b *testing.B) {
			for n := 0; n < b.N; n += len(batch.Records) {
				e.Encode(batch)
			}
		})
		b.Run(c.name+"/singly", func(b *testing.B) {
			for n := 0; n < b.N; n += len(batch.Records) {
				for i := range batch.Records {
					e.EncodeRecord(batch, &batch.Records[i])
				}
			}
		})
	}
}
