package ipfix

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// These sets define template 256 as a source port, and hold one record of it.
const (
	portDefinition = " 0002 000c 0100 0001 0007 0002 "
	portRecord     = " 0100 0006 0035 "
)

// decoder is a session that keeps its records and problems.
type decoder struct {
	Session
	records  []Record
	problems error
}

func newDecoder() *decoder {
	d := &decoder{}
	d.OnRecord = func(r *Record) { d.records = append(d.records, r.Clone()) }
	d.OnProblem = func(err error) { d.problems = errors.Join(d.problems, err) }
	return d
}

func messageOf(domain uint32, sets string) []byte {
	m := append(make([]byte, HeaderLength), Hex(sets)...)
	Header{Length: len(m), Domain: domain}.Put(m)
	return m
}

// decodeSets decodes a message of sets that are given in hex. It then clears the message, as a reused buffer would.
func (d *decoder) decodeSets(domain uint32, decodeSets string) {
	m := messageOf(domain, decodeSets)
	d.Decode(m)
	clear(m)
}

// firstFields lists the name and the value of each record's first field.
func (d *decoder) firstFields() string {
	var fields []string
	for _, r := range d.records {
		n := r.Tree()[0]
		fields = append(fields, fmt.Sprintf("%s=%x", n.Name, n.Value))
	}
	return strings.Join(fields, " ")
}

func TestBrokenMessagesAreRefusedWithTheCause(t *testing.T) {
	const header = " 00000000 00000000 00000000 "
	for datagram, cause := range map[string]string{
		"000a 0010":                        "4 bytes are too few",
		"0009 0010" + header:               "the version is 9",
		"000a 000f" + header:               "impossible length 15",
		"000a 0011" + header:               "17 bytes is cut short at 16",
		"000a 0012" + header + "0100":      "2 stray bytes",
		"000a 0014" + header + "0100 0003": "set 256 claims 3 bytes",
		"000a 0014" + header + "0100 0005": "set 256 claims 5 bytes",
		"000a 0014" + header + "000a 0004": "runs on into the next",
	} {
		t.Run(cause, func(t *testing.T) {
			_, err := CheckMessage(Hex(datagram))
			Fails(t, err, cause)
		})
	}
}

func TestBrokenSetsAreSkippedWithTheCause(t *testing.T) {
	for sets, cause := range map[string]string{
		"0004 0004":                                    "a set has the reserved id 4",
		"0002 000c 00ff 0001 0007 0002":                "a template has the reserved id 255",
		"0002 000c 0101 0002 0007 0002":                "template 257 runs past the end",
		"0002 000c 0101 0001 8007 0002":                "257 runs past the end of its set",
		"0003 000e 0101 0001 0000 0007 0002":           "0 scope fields among 1",
		"0003 000e 0101 0001 0002 0007 0002":           "2 scope fields among 1",
		"0002 000c 0101 0001 0007 0000":                "almost only fields of length 0",
		"0002 000c 0101 0001 0052 ffff 0101 0006 0241": "a record runs past the end",
	} {
		t.Run(cause, func(t *testing.T) {
			d := newDecoder()
			d.decodeSets(0, sets+portDefinition+portRecord)
			Fails(t, d.problems, cause)
			Equal(t, "records", d.firstFields(), "sourceTransportPort=0035")
		})
	}
}

func TestEachDomainHasItsOwnTemplates(t *testing.T) {
	d := newDecoder()
	d.decodeSets(1, portDefinition)
	d.decodeSets(2, "0002 000c 0100 0001 000b 0002"+portRecord)
	d.decodeSets(1, portRecord)
	Equal(t, "records", d.firstFields(), "destinationTransportPort=0035 sourceTransportPort=0035")
}

func TestARedefinitionHoldsFromTheNextSet(t *testing.T) {
	d := newDecoder()
	d.decodeSets(0, portDefinition+portRecord+"0002 000c 0100 0001 000b 0002"+portRecord)
	Equal(t, "records", d.firstFields(), "sourceTransportPort=0035 destinationTransportPort=0035")
	d.decodeSets(0, "0003 000e 0100 0001 0001 000b 0002")
	Equal(t, "scope fields after a change to them alone", d.Template(0, 256).Scopes, 1)
}

func TestAWithdrawalEndsOneTemplateOrAllOfItsKind(t *testing.T) {
	const others = "0002 000c 0101 0001 000b 0002  0003 000e 0102 0001 0001 008d 0004"
	for withdrawal, want := range map[string]string{
		"0002 0008 0100 0000": "[257 258]",
		"0002 0008 0002 0000": "[258]",
		"0003 0008 0003 0000": "[256 257]",
	} {
		d := newDecoder()
		d.decodeSets(0, portDefinition+others+withdrawal)
		var ids []uint16
		for _, template := range d.Templates(0) {
			ids = append(ids, template.ID)
		}
		Equal(t, "templates after "+withdrawal, fmt.Sprint(ids), want)
	}
}

func TestWithdrawalsAreTakenOutOfAMessage(t *testing.T) {
	message := messageOf(0, "0002 0010 0101 0000 0100 0001 0007 0002  0003 0008 0003 0000"+portRecord)
	want := messageOf(0, portDefinition+portRecord)
	equalBytes(t, "message", WithoutWithdrawals(message), want)
	equalBytes(t, "result for a message that has none", WithoutWithdrawals(want), nil)
}

func TestDataWaitsForItsTemplate(t *testing.T) {
	d := newDecoder()
	d.decodeSets(0, portRecord+"0101 0006 0050")
	d.decodeSets(0, portDefinition)
	Equal(t, "records", d.firstFields(), "sourceTransportPort=0035")
	Must(t, d.problems)
	d.End()
	Fails(t, d.problems, "template 257 of domain 0 is never defined")
}

func TestWaitingDataIsBounded(t *testing.T) {
	for frugal, limit := range map[bool]int{false: MaxHeld, true: MaxHeld / 8} {
		d := newDecoder()
		d.ReducedLimits = frugal
		content := make([]byte, 1<<15)
		for range limit/len(content) + 1 {
			d.DecodeSet(Header{}, 256, content)
		}
		if got := d.HeldBytes(); got > limit || got < limit/2 {
			t.Errorf("%d bytes wait, want nearly %d and no more", got, limit)
		}
		Fails(t, d.problems, "too much data is waiting")
		d.decodeSets(0, "0002 000c 0100 0001 00d2 8000")
		Equal(t, "bytes that wait once the template has come", d.HeldBytes(), 0)
	}
}

func TestTheFieldsOfASessionAreBounded(t *testing.T) {
	const room = 64
	fields := slices.Repeat([]Field{{SourceTransportPort, 2}}, MaxSessionFields/room)
	d := newDecoder()
	define := func(id uint16) {
		template := Template{ID: id, Fields: fields}
		d.DecodeSet(Header{}, TemplateSetID, template.Append(nil))
	}
	for i := range uint16(room + 1) {
		define(MinTemplateID + i)
	}
	Equal(t, "templates", len(d.Templates(0)), room)
	Fails(t, d.problems, "template 320 is past the limit")
	d.decodeSets(0, "0002 0008 0100 0000")
	define(320)
	Equal(t, "templates once a withdrawal has made room", len(d.Templates(0)), room)
}
