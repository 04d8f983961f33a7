package ipfix

import (
	"math"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestAKnownElementCannotBeRedefined(t *testing.T) {
	var m Model
	colour := Element{EnterpriseID(ExamplePEN, 1), "colour", TypeUnsigned8}
	Must(t, m.Add(colour))
	Must(t, m.Add(colour))
	Fails(t, m.Add(Element{colour.ID, "colour", TypeString}), "contradicts colour(32473/1)<unsigned8>")
	Fails(t, m.Add(Element{SourceIPv4Address, "count", TypeUnsigned32}), "contradicts sourceIPv4Address")
	got, _ := m.Element(colour.ID)
	Equal(t, "element", got, colour)
}

func TestSignedIntegersKeepTheirSignAtAnySize(t *testing.T) {
	for digits, want := range map[string]int64{
		"7f": 127, "ff": -1, "8000": -32768, "fffffe": -2, "00ffffff": 1<<24 - 1, "8000000000000000": math.MinInt64,
	} {
		Equal(t, digits, Signed(Hex(digits)), want)
	}
}
