package ipfix_test

import (
	"fmt"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestNoTemplateIDIsReusedAndListsFollow(t *testing.T) {
	// Template 256 has a subTemplateList of 257, whose field differs. Options template 258 names 257.
	const others = "0002 000c 0100 0001 0124 ffff" +
		"0003 0012 0102 0002 0001 0091 0002 0022 0001" +
		"0100 000a 05 ff 0101 0035  0102 0007 0101 09"
	var ids ipfix.Renumberer
	var stream []byte
	mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, Emit: func(m []byte) { stream = append(stream, m...) }}
	for _, field := range []string{"0007", "000b", "0007"} {
		s := ipfix.Session{
			OnProblem: func(err error) { t.Error(err) },
			OnRecord:  func(r *ipfix.Record) { mux.Write(ids.Renumber(r)) },
		}
		s.Decode(MessageOf(0, "0002 000c 0101 0001 "+field+" 0002 "+others))
	}
	mux.Flush()
	var got string
	s := ipfix.Session{OnRecord: func(r *ipfix.Record) {
		if r.Template.IsOptions() {
			got += fmt.Sprintln(ipfix.Unsigned(r.Values[0]))
		} else {
			for reference := range r.References {
				got += fmt.Sprint(r.Tree()[0].Groups[0][0][0].Name, " in ", reference.Template.ID, " ")
			}
		}
	}}
	s.Decode(stream)
	Equal(t, "records", got, "sourceTransportPort in 257 257\n"+
		"destinationTransportPort in 32768 32768\n"+
		"sourceTransportPort in 257 257\n")
}
