package field_test

import (
	"encoding/csv"
	"regexp"
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/field"
)

const textKind = field.Kind(ipfix.TypeString)

// cellOf returns the CSV cell for a value's text, made behind another cell as it is in a row.
func cellOf(text string, kind field.Kind) string {
	const before = "1,"
	return string(field.Quote([]byte(before+text), len(before), kind)[len(before):])
}

var textCells = map[string]string{
	"":            ``,
	"a-b=c@d":     `a-b=c@d`,
	"=x":          `"'=x"`,
	" @x":         `"' @x"`,
	"\uff1d1":     "\"'\uff1d1\"",
	"'x":          `"'x"`,
	`a,"b`:        `"a,""b"`,
	"a; b":        `"a; b"`,
	"a;=1+1":      `"a;'=1+1"`,
	"a; -1;+2":    `"a;' -1;'+2"`,
	`a;"=1+1"`:    `"a;'""=1+1"""`,
	"a\t=1\r\n@x": "\"a\t'=1\r\n'@x\"",
	"a ":          `"a "`,
	`\N`:          `"\N"`,
	`\.`:          `"\."`,
}

func TestACellIsQuotedAndGuardedWhereAReaderNeedsIt(t *testing.T) {
	for text, want := range textCells {
		Equal(t, text, cellOf(text, textKind), want)
	}
	float := field.Kind(ipfix.TypeFloat64)
	Equal(t, "a negative number", cellOf("-1.5e+30", float), "-1.5e+30")
	Equal(t, "infinity", cellOf("-inf", float), `"'-inf"`)
	Equal(t, "a list", cellOf(`{"values":["a;=1;b"]}`, field.JSON), `"{""values"":[""a\u003b=1;b""]}"`)
	Equal(t, "titles", string(field.AppendTitles(nil, []string{"src/24", "=x"})), `src/24,"'=x"`+"\n")
}

func FuzzNoPieceOfACellIsAFormula(f *testing.F) {
	for text := range textCells {
		f.Add(text)
	}
	formula := regexp.MustCompile(`^"?\s*[=+@-]|[;\t\r\n]["\s]*[=+@-]`)
	// The guard adds apostrophes, and encoding/csv drops a carriage return before a line feed.
	normalized := strings.NewReplacer("'", "", "\r", "").Replace
	f.Fuzz(func(t *testing.T, text string) {
		cell := cellOf(text, textKind)
		Equal(t, "formula in "+cell, formula.FindString(cell), "")
		row, err := csv.NewReader(strings.NewReader("1," + cell + ",2\n")).Read()
		Must(t, err)
		Equal(t, "cells", len(row), 3)
		Equal(t, "text", normalized(row[1]), normalized(text))
	})
}
