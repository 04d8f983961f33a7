package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	. "flowprobe/internal/lab/testenv"
)

// apply parses args and then applies the file. It returns the values of the four flags, or the
// error.
func apply(t testing.TB, content string, args ...string) string {
	f := pflag.NewFlagSet("", pflag.ContinueOnError)
	interfaces := f.StringArray("interface", nil, "")
	files := f.StringArray("read", nil, "")
	flows := f.Int("max-flows", 1, "")
	mirror := f.Bool("mirror", false, "")
	Must(t, f.Parse(args))
	if err := Apply(f, []byte(content)); err != nil {
		return err.Error()
	}
	return fmt.Sprint(*interfaces, *files, *flows, *mirror)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "# é\ninterface: [eth1, 'eth2,dir=out']\nmax-flows: 5\nmirror: yes\n"
	variants := []string{clean, "\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), "---\n" + clean}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, err := unicode.UTF16(order, mark).NewEncoder().String(clean)
			Must(t, err)
			variants = append(variants, encoded)
		}
	}
	for _, content := range variants {
		Equal(t, fmt.Sprintf("%.12q", content), apply(t, content), "[eth1 eth2,dir=out] [] 5 true")
	}
	Equal(t, "flags win", apply(t, clean, "--read", "x", "--max-flows", "7"), "[] [x] 7 true")
}

func TestFaultsHaveTheirLine(t *testing.T) {
	const (
		dropsTag    = `YAML drops a word that starts with "!", so `
		dropsAnchor = `YAML drops a word that starts with "&", so `
		unreadable  = "YAML cannot read this value, so "
	)
	for _, c := range []struct{ content, want string }{
		{"", "[] [] 1 false"},
		{"\nmax_flows: 5", `line 2: unknown key "max_flows" (did you mean "max-flows"?)`},
		{"max-flows: many", "line 1: max-flows: must be an integer"},
		{"max-flows: [1, 2]", "line 1: max-flows takes one value"},
		{"mirror: on\nmirror: off", "line 2: mirror is set already, in line 1 (give several values as a list)"},
		{"interface:", "line 1: interface needs a plain value, or a list of them"},
		{"interface:eth1", `line 1: want lines of "key: value", with a space after the colon`},
		{"read: ! port 53", "line 1: " + dropsTag + "write: read: '! port 53'"},
		{"# é\r\nread: !tcp # no", "line 2: " + dropsTag + "write: read: '!tcp'"},
		{"read:\n  - !(it's)", "line 2: " + dropsTag + "write: - '!(it''s)'"},
		{"read:\n  ! port 53", "line 2: " + dropsTag + "write: '! port 53'"},
		{"read: &x y", "line 1: " + dropsAnchor + "write: read: '&x y'"},
		{"read: &x ! y\ninterface: *x", "line 1: " + dropsTag + "write: read: '&x ! y'"},
		{"read: [a, !b c]", "line 1: " + dropsTag + "put that item in quotes, as in ['!a', b]"},
		{`read: "a" b`, "line 1: " + unreadable + `write: read: '"a" b'`},
		{"read: *.pcap", "line 1: " + unreadable + "write: read: '*.pcap'"},
		{"mirror: on\nread: [::1]:9739", "line 2: " + unreadable + "write: read: '[::1]:9739'"},
		{"read: &x !!str 5\ninterface: [*x, '!']", "[5 !] [5] 1 false"},
		{"mirror: on\n---\nread: x", "more follows the first YAML document"},
		{"mirror: on\nread: caf\xe9", "line 2: it is not UTF-8 (save the file as UTF-8)"},
	} {
		Equal(t, c.content, apply(t, c.content), c.want)
	}
}

func FuzzApply(f *testing.F) {
	f.Add("interface: &a [x, y]\nread: *a\nmax-flows: 0x10\n")
	f.Fuzz(func(t *testing.T, content string) { Equal(t, "the same twice", apply(t, content), apply(t, content)) })
}
