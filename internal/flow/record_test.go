package flow

import (
	"slices"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestABatchIsFullOnceTheLargestRecordMightNotFit(t *testing.T) {
	for name, fill := range map[string]func(b *Batch, beyond int){
		"records":  func(b *Batch, beyond int) { b.Records = b.Records[:cap(b.Records)-1+beyond] },
		"egress":   func(b *Batch, beyond int) { b.Egress = b.Egress[:cap(b.Egress)-MaxEgress+beyond] },
		"metadata": func(b *Batch, beyond int) { b.Metadata = b.Metadata[:cap(b.Metadata)-MaxMetadata+beyond] },
	} {
		b := NewBatch(true)
		fill(&b, 0)
		Equal(t, name+", with room for one record", b.Full(), false)
		fill(&b, 1)
		Equal(t, name+", with less", b.Full(), true)
	}
}

func TestACopyReplacesAllOfABatch(t *testing.T) {
	want := Batch{
		Records: []Record{{EgressCount: 1}}, Deep: []DeepLabels{{{2}}}, Reverse: []Reverse{{Ingress: 3}},
		Egress: []uint32{4}, Metadata: []byte{5},
	}
	var got Batch
	got.CopyFrom(&want)
	got.CopyFrom(&want)
	DeepEqual(t, "copy", got, want)
}

func TestEachRecordFindsItsOwnMetadata(t *testing.T) {
	values := [AppFieldCount][]byte{ServerName: []byte("example.com"), ALPN: []byte("h2"), SSHServer: []byte("sshd")}
	b := Batch{Metadata: AppendMetadata(nil, 1<<ALPN, &values)}
	r := Record{MetadataAt: uint32(len(b.Metadata)) + 1}
	b.Metadata = AppendMetadata(b.Metadata, 1<<ServerName|1<<JA4|1<<SSHServer, &values)
	got := map[AppField]string{}
	for field, value := range b.MetadataOf(&r).Values() {
		got[field] = string(value)
	}
	want := map[AppField]string{ServerName: "example.com", JA4: "", SSHServer: "sshd"}
	DeepEqual(t, "values", got, want)
}

func TestAHostNameLosesItsPortAndFinalDot(t *testing.T) {
	for name, want := range map[string]string{
		"example.com.": "example.com", "example.com.:8080": "example.com", "host1": "host1", ".": ".",
		"192.0.2.1:80": "192.0.2.1", "[2001:db8::1]:80": "[2001:db8::1]", "2001:db8::1": "2001:db8::1",
	} {
		Equal(t, name, string(HostName([]byte(name))), want)
	}
}

func TestMetadataHasRoomFor32Fields(t *testing.T) {
	const last AppField = 31
	set := AppFields(1<<last | 1<<JA4)
	EqualSlices(t, "fields of the set", slices.Collect(set.All), []AppField{JA4, last})
	Equal(t, "fields of the header", Metadata{1 << JA4, 0, 0, 0x80}.Fields(), set)
}

func TestTheLongestMetadataIsWithinItsBound(t *testing.T) {
	var values [AppFieldCount][]byte
	for f := range values {
		values[f] = make([]byte, MaxValue)
	}
	AtMost(t, "length", len(AppendMetadata(nil, AllAppFields, &values)), MaxMetadata)
}
