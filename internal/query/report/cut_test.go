package report_test

import (
	"bufio"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/report"
)

// tableOf prints a row of cells, followed by a count.
func tableOf(t *testing.T, width int, cells ...string) string {
	var text strings.Builder
	table := report.Table{Out: bufio.NewWriter(&text), Width: width}
	for range cells {
		table.Columns = append(table.Columns, report.Column{Title: "KEY"})
	}
	table.Columns = append(table.Columns, report.Column{Title: "OCTETS", Right: true})
	table.Add(append(cells, "1,000")...)
	table.Flush()
	Must(t, table.Out.Flush())
	return text.String()
}

func TestLongTextLosesItsStart(t *testing.T) {
	for _, label := range []string{"a", "ä", "7", "ab:"} {
		for width, want := range map[int]int{0: 72, 40: 40, 80: 80, 200: 200} {
			table := tableOf(t, width, strings.Repeat(label, 500)+".example.com")
			Contains(t, table, "\n…", ".example.com   1,000\n")
			for line := range strings.Lines(table) {
				Equal(t, fmt.Sprint("line for the width ", width), utf8.RuneCountInString(line)-1, want)
			}
		}
	}
}

func TestAddressesNumbersAndTimesAreNeverCut(t *testing.T) {
	const address = "2001:db8:1111:2222:3333:4444:5555:6666"
	for _, width := range []int{0, 30, 60} {
		for _, cell := range []string{
			address, address + "/128", "[" + address + "]:443", address + " " + address, strings.Repeat("9", 78),
			"2026-01-31T13:57:00.012345678Z", "2026-01-31T13:57:00.012+05:30",
		} {
			table := tableOf(t, width, cell, "x")
			Contains(t, table, strings.Fields(cell)...)
			Equal(t, "has a mark: "+table, strings.Contains(table, "…"), false)
		}
	}
	for width := 30; width < 130; width++ {
		table := tableOf(t, width, strings.Repeat(address+",", 9)+address)
		_, list, hasMark := strings.Cut(table, "…")
		Equal(t, "has a mark: "+table, hasMark, true)
		Equal(t, "parts of addresses", strings.Trim(strings.ReplaceAll(strings.Fields(list)[0], address, ""), ","), "")
	}
}
