package merge_test

import (
	"fmt"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/merge"
)

// record is the input of one call of ipfix.Session.Assemble.
type record struct {
	scopes int
	nodes  []ipfix.Node
}

func node(id ipfix.ElementID, value ...byte) ipfix.Node {
	e, _ := new(ipfix.Model).Element(id)
	return ipfix.Node{Element: e, Value: value}
}

// merged merges files whose records are all in domain 7, and describes each record of the output.
func merged(t *testing.T, describe func(*ipfix.Record) string, files ...[]record) (got []string) {
	var merger merge.Merger
	fail := func(err error) { t.Error(err) }
	for _, records := range files {
		input := &merge.Input{Viewer: new(view.Viewer), Elements: new(ipfix.Model), OnDamage: fail}
		input.OnRecord = func(r *ipfix.Record) { got = append(got, describe(r)) }
		session := ipfix.Session{OnProblem: fail, OnRecord: func(r *ipfix.Record) {
			input.Viewer.View(r)
			merger.Take(input, r)
		}}
		for _, r := range records {
			Must(t, session.Assemble(ipfix.Header{Domain: 7}, r.scopes, r.nodes))
		}
		merger.EndFile()
	}
	return got
}

func TestAFileContinuesADomainOnlyIfItHasTheSameOptions(t *testing.T) {
	sampledFile := func(rate byte) []record {
		return []record{
			{1, []ipfix.Node{node(ipfix.ObservationDomainId, 0, 0, 0, 7), node(ipfix.SamplingInterval, rate)}},
			{0, []ipfix.Node{node(ipfix.SourceTransportPort, 53)}},
		}
	}
	domainAndFirstField := func(r *ipfix.Record) string {
		return fmt.Sprint(r.Header.Domain, ": ", ipfix.Unsigned(r.Values[0]))
	}
	withoutFlows := sampledFile(30)[:1]
	got := merged(t, domainAndFirstField, sampledFile(10), sampledFile(20), sampledFile(10), withoutFlows)
	EqualSlices(t, "records", got, []string{
		"7: 7", "7: 53",
		"4000000001: 4000000001", "4000000001: 53",
		"7: 7", "7: 53",
		"4000000002: 4000000002",
	})
}

func TestAnElementThatIsDescribedOtherwiseGetsASpareNumber(t *testing.T) {
	fileWith := func(name string) []record {
		e := ipfix.Element{ID: ipfix.EnterpriseID(9, 1), Name: name, Type: ipfix.TypeUnsigned8}
		return []record{
			{ipfix.TypeRecordScopes, ipfix.TypeRecord(e)},
			{0, []ipfix.Node{{Element: e, Value: []byte{1}}}},
		}
	}
	element := func(r *ipfix.Record) string {
		if e, ok := r.Described(); ok {
			return fmt.Sprint(e.ID, " is ", e.Name)
		}
		return r.Template.Fields[0].ID.String()
	}
	got := merged(t, element, fileWith("width"), fileWith("height"), fileWith("height"))
	EqualSlices(t, "elements", got, []string{
		"9/1 is width", "9/1", "32473/1 is height", "32473/1", "32473/1 is height", "32473/1",
	})
}
