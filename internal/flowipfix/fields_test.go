package flowipfix

import (
	"fmt"
	"reflect"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

// This test and the next two go through the tables and flow.Record, so they cover a new field without a change.
func TestEachGroupEncodesExactlyItsFields(t *testing.T) {
	batch := &flow.Batch{
		Deep:    make([]flow.DeepLabels, 1),
		Reverse: make([]flow.Reverse, 1),
		Egress:  make([]uint32, flow.MaxEgress),
	}
	longest := plainRecord()
	longest.Tunnel = flow.TEID
	longest.VLANCount = flow.MaxVLANs
	longest.LabelCount = flow.MaxLabels
	longest.EgressCount = flow.MaxEgress
	encodedLength := func(group fieldGroup, l layout) int {
		encoded := group.encode(make([]byte, 0, maxRecord), record{&longest, batch, l})
		want := 0
		for _, f := range group.templateFields(l) {
			if f.Length == ipfix.VariableLength { // a list, whose length takes three octets
				want += 3 + int(be.Uint16(encoded[want+1:]))
			} else {
				want += int(f.Length)
			}
		}
		Equal(t, fmt.Sprint("length of ", group.templateFields(l)), len(encoded), want)
		return len(encoded)
	}
	const everyPart = ^layout(0)
	for _, l := range []layout{everyPart, everyPart &^ hasIPv6} {
		total := 0
		for _, group := range fieldGroups {
			if group.when(l) {
				total += encodedLength(group, l)
			}
		}
		AtMost(t, "length of the longest record, with slack", total+maxCommonSize, maxRecord)
	}
}

func TestEachApplicationFieldHasAnElementOfItsOwn(t *testing.T) {
	owners := map[ipfix.ElementID]int{}
	for f, e := range appElements {
		if !e.Type.IsUnsigned() && e.Type != ipfix.TypeString {
			t.Errorf("field %d: got element %+v, want an unsigned number or a string", f, e)
		}
		if e.ID.Enterprise() != iana && e.Name == "" {
			t.Errorf("field %d: element %v has no name for its type record", f, e.ID)
		}
		if owner, isTaken := owners[e.ID]; isTaken {
			t.Errorf("fields %d and %d share element %v", owner, f, e.ID)
		}
		owners[e.ID] = f
	}
}

// eachScalar visits every number and boolean in v, with its path.
func eachScalar(v reflect.Value, path string, visit func(v reflect.Value, path string)) {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			eachScalar(v.Field(i), path+"."+v.Type().Field(i).Name, visit)
		}
	case reflect.Array:
		for i := range v.Len() {
			eachScalar(v.Index(i), fmt.Sprint(path, "[", i, "]"), visit)
		}
	default:
		visit(v, path)
	}
}

// If isPlain overlooked a part that layoutOf knows, the fast path would drop that part silently.
func TestNoRecordWithAnOptionalPartIsPlain(t *testing.T) {
	var r flow.Record
	plain := 0
	eachScalar(reflect.ValueOf(&r).Elem(), "Record", func(v reflect.Value, path string) {
		r = plainRecord()
		switch {
		case v.CanUint():
			v.SetUint(1)
		case v.CanInt():
			v.SetInt(1)
		default:
			v.SetBool(true)
		}
		if isPlain(&r) {
			plain++
			Equal(t, "layout of a plain record with "+path+" set", layoutOf(&r), hasMACs)
		}
	})
	AtLeast(t, "plain records", plain, 1)
}

func TestAnUnsignedValueSaturatesAtItsSize(t *testing.T) {
	for size, want := range map[uint16][]byte{
		1: {9, 0xff},
		2: {9, 0xff, 0xff},
		3: {9, 1, 2, 3},
		8: {9, 0, 0, 0, 0, 0, 1, 2, 3},
	} {
		EqualSlices(t, fmt.Sprint("in ", size, " octets"), appendUnsigned([]byte{9}, 0x010203, size), want)
	}
}

func TestAnApplicationNumberTakesTheSizeOfItsElement(t *testing.T) {
	values := [flow.AppFieldCount][]byte{flow.RoundTrip: {1, 2}, flow.DNSCode: {0, 3}}
	batch := &flow.Batch{Metadata: flow.AppendMetadata(nil, 1<<flow.RoundTrip|1<<flow.DNSCode, &values)}
	got := appendMetadata(nil, record{Record: &flow.Record{MetadataAt: 1}, batch: batch})
	EqualSlices(t, "values", got, []byte{0, 0, 1, 2, 3})
}
