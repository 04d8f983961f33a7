package ipdr

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	. "flowprobe/internal/lab/testenv"
)

// roundTrip writes a document of one record, checks that it reads back the same, and returns the record as JSON.
func roundTrip(t *testing.T, attributes []Attribute, values []Value) (shown string) {
	var document bytes.Buffer
	header := Header{
		Recorder: "r", Start: 1, ID: make([]byte, 16),
		Namespace: "n", Others: [][2]string{{"u", "p"}}, Services: []string{"s"},
	}
	w := NewWriter(&document, &header)
	Must(t, errors.Join(w.Write(&Descriptor{"T", attributes}, values), w.End(2)))
	s := ipfix.Session{OnRecord: func(r *ipfix.Record) { shown = string(new(text.JSON).AppendRecord(nil, r)) }}
	var r Reader
	Must(t, r.Read(&document, func(_ int64, d *Descriptor, got []Value) error {
		DeepEqual(t, "attributes", d.Attributes, attributes)
		DeepEqual(t, "values", got, values)
		o, err := (&Mapper{Model: &s.Model, Define: func(ipfix.Element) {}}).ToIPFIX(d, got)
		Must(t, err)
		return s.Assemble(o.Header, o.Scopes, o.Nodes)
	}))
	DeepEqual(t, "header", r.Header, header)
	return shown
}

// The examples of section 5.2.6, with the values that their captions give.
func TestElementaryTypes(t *testing.T) {
	for _, c := range []struct {
		typ         Type
		bytes, json string
	}{
		{Int, "00000001", "1"},
		{Int, "fffffffe", "-2"},
		{UnsignedInt, "00000001", "1"},
		{Long, "0000000000000001", "1"},
		{UnsignedLong, "0000000000000001", "1"},
		{Float, "3f800000", "1"},
		{Double, "3ff0000000000000", "1"},
		{HexBinary, "00000002 0fb7", `"0fb7"`},
		{String, "00000011 49504452204f7267616e697a6174696f6e", `"IPDR Organization"`},
		{Boolean, "00", "false"},
		{Boolean, "01", "true"},
		{Byte, "ff", "-1"},
		{UnsignedByte, "ff", "255"},
		{Short, "0001", "1"},
		{Short, "fffe", "-2"},
		{UnsignedShort, "0001", "1"},
		{UnsignedShort, "0100", "256"},
		{DateTime, "4148d780", `"2004-09-16T00:00:00"`},
		{DateTimeMsec, "000000ff0489cc00", `"2004-09-16T00:00:00.000"`},
		{DateTimeUsec, "0003e429ba44e000", `"2004-09-16T00:00:00.000000"`},
		{IPv4Addr, "c00e0616", `"192.14.6.22"`},
		{IPv6Addr, "00000010 108000000000000000080800200c417a", `"1080::8:800:200c:417a"`},
		{IPAddr, "00000004 c00e0616", `"192.14.6.22"`},
		{UUID, "00000010 6ba7b8109dad11d180b400c04fd430c8", `"6ba7b810-9dad-11d1-80b4-00c04fd430c8"`},
		{MACAddress, "00000008744c7f1d", `"00:08:74:4c:7f:1d"`},
	} {
		a, data := Attribute{Name: "x", Type: c.typ}, Hex(c.bytes)
		if sizes[c.typ.basic()] == variable {
			data = data[4:]
		}
		Equal(t, "read", roundTrip(t, []Attribute{a}, []Value{{Data: data}}), `{"x":`+c.json+"}")
		if typ := foreignType(c.typ); TypeOf(typ) == c.typ {
			v, err := text.ParseValue(ipfix.Element{Type: typ}, strings.Trim(c.json, `"`))
			Must(t, err)
			data = fromScalar(typ, v)
		}
		written := AppendValue(nil, a, Value{Data: data})
		Equal(t, "written", hex.EncodeToString(written), hex.EncodeToString(Hex(c.bytes)))
	}
}

func TestTheGatewayExample(t *testing.T) {
	attributes := []Attribute{
		{"subscriber", String, nil},
		{"sourceStationID", String, nil},
		{"qosVolume", Array | Structure, []Attribute{
			{"volume", Short, nil}, {"qosLevel", Short, nil}, {"startTime", DateTime, nil}, {"endTime", DateTime, nil},
		}},
	}
	volume := func(volume, level, start, end uint64) (v Value) {
		for i, n := range []uint64{volume, level, start, end} {
			v.Items = append(v.Items, Value{Data: ipfix.AppendUnsigned(nil, n, 2+i/2*2)}) // two shorts, then two times
		}
		return v
	}
	values := []Value{{Data: []byte("k123455")}, {Data: []byte("station7.region3.foo.com")},
		{Items: []Value{volume(100, 2, 1031145193, 1031145313), volume(200, 5, 1031145314, 1031145553)}}}
	written := AppendValue(nil, Attribute{Type: Structure, Members: attributes}, Value{Items: values})
	Equal(t, "written", hex.EncodeToString(written), hex.EncodeToString(Hex(`
		00000007 6b313233343535 00000018 73746174696f6e372e726567696f6e332e666f6f2e636f6d 00000002
		0064 0002 3d7606e9 3d760761 00c8 0005 3d760762 3d760851`)))
	Equal(t, "read", roundTrip(t, attributes, values), `{"subscriber":"k123455",`+
		`"sourceStationID":"station7.region3.foo.com","qosVolume":{"semantic":"ordered","values":[`+
		`{"volume":100,"qosLevel":2,"startTime":"2002-09-04T13:13:13","endTime":"2002-09-04T13:15:13"},`+
		`{"volume":200,"qosLevel":5,"startTime":"2002-09-04T13:15:14","endTime":"2002-09-04T13:19:13"}]}}`)
}
