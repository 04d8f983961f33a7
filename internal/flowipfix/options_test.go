package flowipfix

import (
	"fmt"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

func TestAnInterfaceIsNamedWhenItIsNewAndInEveryDescription(t *testing.T) {
	var named []uint64
	reader := ipfix.Session{OnRecord: func(r *ipfix.Record) {
		if r.Template.ID == interfaceTemplate {
			named = append(named, ipfix.Unsigned(r.Value(ipfix.IngressInterface)))
		}
	}}
	interfaces := []Interface{{1, "mirror0"}, {2, "mirror1"}}
	cfg := Config{Interfaces: func() []Interface { return interfaces }}
	e := NewEncoder(cfg, ipfix.MaxMessage, func(message []byte, _ flow.Tally) { reader.Decode(message) })
	namedBy := func(write func()) string {
		named = nil
		write()
		e.Flush()
		return fmt.Sprint(named)
	}
	Equal(t, "at the start", namedBy(e.Describe), "[1 2]")
	Equal(t, "without a change", namedBy(e.NameInterfaces), "[]")
	interfaces = []Interface{{1, "mirror0"}, {3, "mirror1"}}
	Equal(t, "after an interface was created again", namedBy(e.NameInterfaces), "[3]")
	Equal(t, "in the next description", namedBy(e.Describe), "[1 3]")
}
