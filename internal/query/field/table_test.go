package field_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/field"
)

// eachWay returns the cells of the named fields for a record, and for its reply, with "|" after each.
func eachWay(t *testing.T, template, values string, names ...string) (forward, reverse string) {
	t.Helper()
	list, err := field.NewList(names, field.Style{})
	Must(t, err)
	var viewer view.Viewer
	cells := func(r *ipfix.Record, v *view.Flow) string {
		list.Load(r, func() *view.Flow { return v })
		return strings.ReplaceAll(string(list.AppendCells(nil)), "\x00", "|")
	}
	session := ipfix.Session{OnRecord: func(r *ipfix.Record) {
		v := viewer.View(r)
		forward = cells(r, v)
		var reply view.Flow
		if v.Reply(&reply) {
			reverse = cells(r, &reply)
		}
	}}
	fields, data := Hex(template), Hex(values)
	sets := fmt.Sprintf("0002 %04x 0100 %04x %x  0100 %04x %x", 8+len(fields), len(fields)/4, fields, 4+len(data), data)
	session.Decode(MessageOf(0, sets))
	return forward, reverse
}

// connection is a template of addresses, ports, the protocol and responderOctets.
const connection = "0008 0004 000c 0004 0007 0002 000b 0002 0004 0001 00e8 0001"

func TestPairAndServiceAreTheSameInBothDirections(t *testing.T) {
	forward, reverse := eachWay(t, connection, "c6336414 c000020a 9c40 01bb 06 01", "pair", "pair/24", "service")
	Equal(t, "forward", forward, "192.0.2.10 198.51.100.20|192.0.2.0/24 198.51.100.0/24|tcp/443|")
	Equal(t, "reverse", reverse, forward)
	forward, _ = eachWay(t, connection, "c6336414 c000020a 0000 0800 01 00", "service")
	Equal(t, "without ports", forward, "icmp|")
}

func TestTheServersPortIsToldByTheNumbersAlone(t *testing.T) {
	for _, c := range []struct{ client, server uint16 }{
		{40000, 443}, {8080, 80}, {1025, 3389}, {800, 2049}, {3000, 993}, {40000, 51820}, {50000, 7777}, {0, 60000},
	} {
		Equal(t, "server's port", field.ServerPort(c.client, c.server), c.server)
		Equal(t, "server's port of the reply", field.ServerPort(c.server, c.client), c.server)
	}
}

func TestATranslationChangesEndsInTheReply(t *testing.T) {
	names := []string{"nat.src", "nat.sport", "nat.dst", "nat.dport", "nat.src/24", "event"}
	forward, reverse := eachWay(t, connection+" 00e1 0004 00e2 0004 00e3 0002 00e4 0002 00e6 0001",
		"c000020a c6336414 9c40 01bb 06 01  cb00714d 00000000 07d0 0000 04", names...)
	Equal(t, "forward", forward, "203.0.113.77|2000|||203.0.113.0/24|nat44-session-created|")
	Equal(t, "reverse", reverse, "||203.0.113.77|2000||nat44-session-created|")
}

func TestEveryShortFieldSaysWhatItIs(t *testing.T) {
	for _, s := range field.Shorts {
		AtLeast(t, "length of the help for "+s.Name, len(s.Help), 10)
	}
}

func TestEachSynonymLeadsToItsOwnField(t *testing.T) {
	for _, s := range field.Shorts {
		Equal(t, "the field that has "+s.Name+" as a synonym", field.ForSynonym(s.Name), "")
		for _, synonym := range s.Synonyms {
			Equal(t, synonym, field.ForSynonym(strings.ToUpper(synonym)), s.Name)
		}
	}
	Equal(t, "a prefix", field.ForSynonym("srcip/24/48"), "src/24/48")
}

func TestTheManualsTableHasEveryShortField(t *testing.T) {
	_, section, _ := strings.Cut(string(Read(t, Project()+"/docs/reading.md")), "\n## Fields\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var firstColumn string
	for line := range strings.Lines(section) {
		if cells := strings.Split(line, "|"); len(cells) > 2 {
			firstColumn += cells[1]
		}
	}
	missing := slices.DeleteFunc(field.Names(), func(name string) bool {
		return strings.Contains(firstColumn, "`"+name+"`")
	})
	EqualSlices(t, "fields that the table in docs/reading.md lacks", missing, nil)
}
