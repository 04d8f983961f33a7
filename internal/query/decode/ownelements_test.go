package decode_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/source"
)

// elementsIn lists the first element of each flow, the element of each type record, and any damage. userElements has
// IESpecs.
func elementsIn(t *testing.T, content []byte, userElements string) string {
	var seen []string
	s := source.Source{OnDamage: func(_ string, err error) { seen = append(seen, err.Error()) }}
	Must(t, text.ReadElements(strings.NewReader(userElements), &s.Elements))
	s.OnRecord = func(r *ipfix.Record, _ view.Lazy) error {
		kind := "type"
		e, isType := r.Described()
		if !isType {
			kind = "flow"
			e, _ = r.Session.Model.Element(r.Template.Fields[0].ID)
		}
		seen = append(seen, fmt.Sprintf("%s in %d: %s(%v)", kind, r.Header.Domain, e.Name, e.ID))
		return nil
	}
	Must(t, s.ReadContent("", bytes.NewReader(content)))
	return strings.Join(seen, "; ")
}

func TestEachOfTheProbesElementsGetsOneTypeRecordInJSON(t *testing.T) {
	AtLeast(t, "elements", len(flowipfix.EnterpriseElements()), 11)
	for _, e := range flowipfix.EnterpriseElements() {
		lines := strings.Repeat(fmt.Sprintf(`{"@domain":7,%q:"1"}`+"\n", e.Name), 2)
		want := fmt.Sprintf("type in 7: %[1]s(%[2]v); flow in 7: %[1]s(%[2]v); flow in 7: %[1]s(%[2]v)", e.Name, e.ID)
		Equal(t, e.Name, elementsIn(t, []byte(lines), ""), want)
	}
}

func TestTheUsersElementsComeBeforeTheProbes(t *testing.T) {
	line := []byte(`{"dnsName":"a"}`)
	Equal(t, "the name", elementsIn(t, line, "dnsName(9/1)<string>"), "flow in 1: dnsName(9/1)")
	Equal(t, "the number", elementsIn(t, line, "question(6871/179)<string>"), "flow in 1: question(6871/179)")
	Contains(t, elementsIn(t, line, "count(6871/179)<unsigned8>"), `"dnsName" is not a known element`)
	Contains(t, elementsIn(t, []byte(`{"tlsJa":"a"}`), ""), `did you mean "tlsJa4"`)
}

func TestADocumentOfOurServiceNeedsNoTypeRecords(t *testing.T) {
	for namespace, want := range map[string]string{ipdr.Namespace: "6871/179", "urn:example": "32473/1"} {
		var document bytes.Buffer
		w := ipdr.NewWriter(&document, &ipdr.Header{Namespace: namespace, ID: make([]byte, 16)})
		flow := &ipdr.Descriptor{TypeName: "Flow", Attributes: []ipdr.Attribute{{Name: "dnsName", Type: ipdr.String}}}
		Must(t, w.Write(flow, []ipdr.Value{{Data: []byte("a")}}))
		Must(t, w.End(0))
		Equal(t, namespace, elementsIn(t, document.Bytes(), ""),
			fmt.Sprintf("type in 1: dnsName(%s); flow in 1: dnsName(%[1]s)", want))
	}
}
