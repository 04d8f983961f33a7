package ipfix

import (
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestListsAreOpenedOnlyToMaxNesting(t *testing.T) {
	list := listOf(AllOf, SourceTransportPort, "0035")
	for range MaxNesting + 3 {
		list = Node{Element: list.Element, Member: list.Element, Members: []Node{list}}
	}
	d := newDecoder()
	Must(t, d.Assemble(Header{}, 0, []Node{list}))
	depth := 0
	for n := d.records[0].Tree()[0]; n.Type == TypeBasicList; n = n.Members[0] {
		depth++
	}
	Equal(t, "lists opened", depth, MaxNesting)
}

func TestBrokenBasicListsAreRefused(t *testing.T) {
	for name, list := range map[string]string{
		"no header":           "",
		"half a header":       "03 0007",
		"half a member":       "03 0007 0002 0035 00",
		"members of length 0": "03 0007 0000 00",
	} {
		t.Run(name, func(t *testing.T) {
			_, err := ParseList(Hex(list))
			Fails(t, err, "a list ends in the middle")
		})
	}
}

func TestAssembleRefusesARecordThatNoMessageHolds(t *testing.T) {
	name := leaf(InterfaceName, strings.Repeat("41", MaxRecord-3-2)) // its length takes 3 octets, and a port 2
	d := newDecoder()
	Must(t, d.Assemble(Header{}, 0, []Node{name, leaf(SourceTransportPort, "0035")}))
	Fails(t, d.Assemble(Header{}, 0, []Node{name, leaf(OctetDeltaCount, "000035")}), "too long for an IPFIX message")
	Equal(t, "records", len(d.records), 1)
}
