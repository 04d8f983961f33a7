package decode_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/source"
)

// generator writes records of random templates, with any elements, sizes and nesting.
// Its methods take the depth of the list that their result is for.
type generator struct {
	*rand.Rand
	*ipfix.Writer
	templateCount uint16
}

func (g *generator) field(depth int) ipfix.Field {
	id := ipfix.ElementID(1 + g.IntN(530))
	switch kind := g.IntN(10); {
	case kind == 0:
		id = ipfix.EnterpriseID(9, uint16(g.IntN(3)))
	case kind == 1:
		id = id.Reverse()
	case kind < 4 && depth < 3:
		id = ipfix.BasicList + ipfix.ElementID(g.IntN(3))
	}
	e, _ := new(ipfix.Model).Element(id)
	if g.IntN(6) == 0 && !e.Type.IsList() { // a reduced or a wrong length
		return ipfix.Field{ID: id, Length: uint16(1 + g.IntN(9))}
	}
	return ipfix.Field{ID: id, Length: e.Type.Size()}
}

func (g *generator) template(depth int) *ipfix.Template {
	g.templateCount++
	t := &ipfix.Template{ID: ipfix.MinTemplateID + g.templateCount}
	for range 1 + g.IntN(5) {
		t.Fields = append(t.Fields, g.field(depth))
	}
	return t
}

// records returns n encoded records of t.
func (g *generator) records(t *ipfix.Template, n, depth int) (b []byte) {
	for _, f := range slices.Repeat(t.Fields, n) {
		b = g.appendValue(b, f, depth)
	}
	return b
}

func (g *generator) appendValue(b []byte, f ipfix.Field, depth int) []byte {
	e, _ := new(ipfix.Model).Element(f.ID)
	semantic := []ipfix.Semantic{0, 1, 2, 3, 4, 255}[g.IntN(6)]
	value := []byte{byte(semantic)}
	switch e.Type {
	case ipfix.TypeBasicList:
		member := g.field(depth + 1)
		value = ipfix.AppendListHeader(nil, semantic, member)
		for range g.IntN(3) {
			value = g.appendValue(value, member, depth+1)
		}
	case ipfix.TypeSubTemplateList, ipfix.TypeSubTemplateMultiList:
		groups := g.IntN(3)
		if e.Type == ipfix.TypeSubTemplateList {
			groups = 1
		}
		for range groups {
			t := g.template(depth + 1)
			g.Announce(t)
			value = ipfix.AppendGroup(value, e.Type, t.ID, g.records(t, g.IntN(3), depth+1))
		}
	default:
		value = g.scalar(f)
	}
	if low, high, has := f.ID.Range(); has && e.Type.Valid(value) { // text formats clip a value to its range
		clipped := min(max(ipfix.Unsigned(value), low), high)
		value = ipfix.AppendUnsigned(nil, clipped, len(value))
	}
	return ipfix.AppendValue(b, f, value, e.Type.IsList())
}

// scalar returns random octets for a field, often with leading zeros.
func (g *generator) scalar(f ipfix.Field) []byte {
	length := g.IntN(20)
	if f.Length != ipfix.VariableLength {
		length = int(f.Length)
	}
	value := make([]byte, length)
	for i := g.IntN(4); i < len(value); i++ {
		value[i] = byte(g.Uint32() >> g.IntN(32))
	}
	return value
}

// randomFile returns an IPFIX file with three records of each of ten templates.
func randomFile(seed uint64) (file []byte) {
	writer := ipfix.NewWriter(uint32(seed), ipfix.MaxMessage, func(m []byte) { file = append(file, m...) })
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), Writer: writer}
	for range 10 {
		t := g.template(0)
		// An options record that is about its own file would not survive conversion.
		scope := t.Fields[0].ID
		hasFileScope := scope == ipfix.MessageScope || scope == ipfix.SessionScope
		if g.IntN(4) == 0 && !hasFileScope && t.Index(ipfix.MessageMD5Checksum) < 0 {
			t.Scopes = 1
		}
		for range 3 {
			g.Write(t, g.records(t, 1, 0))
		}
	}
	g.Flush()
	return file
}

// read passes on the records of content, which must have no damage.
func read(t testing.TB, content []byte, onRecord source.RecordFunc) {
	s := source.Source{OnRecord: onRecord, OnDamage: func(_ string, err error) { t.Error(err) }}
	Must(t, s.ReadContent("", bytes.NewReader(content)))
}

// asJSON returns a line for each record of content, with its domain and its fields.
func asJSON(t testing.TB, content []byte) string {
	var lines []byte
	var encoder text.JSON
	read(t, content, func(r *ipfix.Record, _ view.Lazy) error {
		if !view.AboutItsFile(r) {
			lines = fmt.Append(lines, r.Header.Domain)
			lines = append(encoder.AppendRecord(lines, r), '\n')
		}
		return nil
	})
	return keptExportTime.ReplaceAllString(string(lines), "}\n")
}

func converted(t testing.TB, content []byte, format string) []byte {
	path := filepath.Join(t.TempDir(), "out")
	c, err := convert.New(convert.Config{Path: path, Format: format})
	Must(t, err)
	read(t, content, c.Write)
	Must(t, c.Close())
	return Read(t, path)
}

// keptExportTime matches the field that a record gains if its random times would be judged otherwise in the output.
var keptExportTime = regexp.MustCompile(`,"maxExportSeconds":"[^"]*"}\n`)

func TestRandomTemplatesSurviveEveryFormat(t *testing.T) {
	for seed := range uint64(60) {
		original := randomFile(seed)
		want := asJSON(t, original)
		for _, format := range []string{"ipfix", "jsonl", "xdr"} {
			there := converted(t, original, format)
			back := converted(t, there, "ipfix")
			if got := asJSON(t, back); got != want {
				t.Fatalf("seed %d through %s:\n got %s\nwant %s", seed, format, got, want)
			}
		}
	}
}
