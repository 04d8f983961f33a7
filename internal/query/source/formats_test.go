package source_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"
	"unicode/utf8"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/report"
	. "flowprobe/internal/query/source"
)

// maker writes records of random templates: any elements, sizes and nesting.
type maker struct {
	*rand.Rand
	*ipfix.Writer
	lastID uint16
}

func (m *maker) field(depth int) ipfix.Field {
	id := ipfix.ElementID(1 + m.IntN(530))
	switch kind := m.IntN(10); {
	case kind == 0:
		id = ipfix.EnterpriseID(9, uint16(m.IntN(3)))
	case kind == 1:
		id = id.Reverse()
	case kind < 4 && depth < 3:
		id = ipfix.BasicList + ipfix.ElementID(m.IntN(3))
	}
	e, _ := new(ipfix.Model).Element(id)
	if m.IntN(6) == 0 && !e.Type.IsList() { // reduced or wrong
		return ipfix.Field{ID: id, Length: uint16(1 + m.IntN(9))}
	}
	return ipfix.Field{ID: id, Length: e.Type.Size()}
}

func (m *maker) template(depth int) *ipfix.Template {
	m.lastID++
	t := &ipfix.Template{ID: ipfix.MinTemplateID + m.lastID}
	for range 1 + m.IntN(5) {
		t.Fields = append(t.Fields, m.field(depth))
	}
	return t
}

func (m *maker) records(t *ipfix.Template, n, depth int) (b []byte) {
	for _, f := range slices.Repeat(t.Fields, n) {
		b = m.value(b, f, depth)
	}
	return b
}

func (m *maker) value(b []byte, f ipfix.Field, depth int) []byte {
	e, _ := new(ipfix.Model).Element(f.ID)
	semantic := []ipfix.Semantic{0, 1, 2, 3, 4, 255}[m.IntN(6)]
	v := []byte{byte(semantic)}
	switch e.Type {
	case ipfix.TypeBasicList:
		member := m.field(depth + 1)
		v = ipfix.AppendListHeader(nil, semantic, member)
		for range m.IntN(3) {
			v = m.value(v, member, depth+1)
		}
	case ipfix.TypeSubTemplateList, ipfix.TypeSubTemplateMultiList:
		for n := m.IntN(3); n > 0 && e.Type == ipfix.TypeSubTemplateMultiList || len(v) == 1 && e.Type == ipfix.TypeSubTemplateList; n-- {
			t := m.template(depth + 1)
			m.Announce(t)
			v = ipfix.AppendGroup(v, e.Type, t.ID, m.records(t, m.IntN(3), depth+1))
		}
	default:
		v = make([]byte, int(f.Length)%ipfix.VariableLength+int(f.Length)/ipfix.VariableLength*m.IntN(20))
		for i := m.IntN(4); i < len(v); i++ {
			v[i] = byte(m.Uint32() >> m.IntN(32))
		}
	}
	if low, high, has := f.ID.Range(); has && e.Type.Valid(v) { // text is clipped to it
		v = ipfix.AppendUnsigned(nil, min(max(ipfix.Unsigned(v), low), high), len(v))
	}
	return ipfix.AppendValue(b, f, v, e.Type.IsList())
}

func randomFile(seed uint64) (file []byte) {
	m := &maker{Rand: rand.New(rand.NewPCG(seed, 0)), Writer: ipfix.NewWriter(uint32(seed), ipfix.MaxMessage, func(m []byte) { file = append(file, m...) })}
	for range 10 {
		t := m.template(0)
		if first := t.Fields[0].ID; m.IntN(4) == 0 && first != ipfix.MessageScope && first != ipfix.SessionScope && t.Index(ipfix.MessageMD5Checksum) < 0 {
			t.Scopes = 1
		}
		for range 3 {
			m.Write(t, m.records(t, 1, 0))
		}
	}
	m.Flush()
	return file
}

func read(t testing.TB, content []byte, each func(*ipfix.Record, view.Lazy) error) {
	s := Source{OnRecord: each, OnDamage: func(_ string, err error) { t.Error(err) }}
	Must(t, s.ReadContent("", bytes.NewReader(content)))
}

func asJSON(t testing.TB, content []byte) string {
	var lines []byte
	var json text.JSON
	read(t, content, func(r *ipfix.Record, _ view.Lazy) error {
		if !view.AboutItsFile(r) {
			lines = append(json.AppendRecord(fmt.Append(lines, r.Header.Domain), r), '\n')
		}
		return nil
	})
	return string(lines)
}

func converted(t testing.TB, content []byte, format string) []byte {
	path := filepath.Join(t.TempDir(), "out")
	c, err := convert.New(convert.Config{Path: path, Format: format})
	Must(t, err)
	read(t, content, c.Write)
	Must(t, c.Close())
	return Read(t, path)
}

func TestRandomTemplatesSurviveEveryFormat(t *testing.T) {
	for seed := range uint64(60) {
		original := randomFile(seed)
		want := asJSON(t, original)
		for _, format := range []string{"ipfix", "jsonl", "xdr"} {
			if got := asJSON(t, converted(t, converted(t, original, format), "ipfix")); got != want {
				t.Fatalf("seed %d through %s:\n got %s\nwant %s", seed, format, got, want)
			}
		}
	}
}

// fuzz reads anything, and writes each record in each form.
func fuzz(f *testing.F, seeds ...[]byte) {
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		defer Briskly(t)()
		var j text.JSON
		var ids ipfix.Renumberer
		var options view.Options
		top, err := report.NewTop([]report.TopConfig{{}, {By: append(field.Names(), "src/24", "basicList", "samplerId"), Every: 1000 * time.Hour}}[len(content)%2])
		table, dumpErr := report.NewDump(io.Discard, report.DumpConfig{Format: "table", Width: 1 + len(content)%100, Sort: "start", Scale: true})
		Must(t, errors.Join(err, dumpErr))
		counter := top.NewWorker()
		mux := ipfix.Mux{MaxSize: 1400, Withdraw: true, Emit: func(m []byte) { Must(t, ipfix.CheckSets(m)) }}
		s := Source{Merge: true, OnDamage: func(string, error) {}, OnRecord: func(r *ipfix.Record, viewOf view.Lazy) error {
			if lines := j.AppendRecord(nil, r); !json.Valid(lines) || !utf8.Valid(lines) {
				t.Errorf("%s is not JSON", lines)
			}
			if r.Template.IsOptions() {
				options.Remember(r)
			}
			mux.Write(ids.Renumber(r))
			ipdr.FromIPFIX(r)
			Must(t, table.Write(r, viewOf))
			counter.Take(r, viewOf)
			return nil
		}}
		_ = s.ReadContent("", bytes.NewReader(content))
		_ = s.ReadContent("", bytes.NewReader(content[:len(content)/2]))
		top.Print(bufio.NewWriter(io.Discard))
		Must(t, table.Flush())
	})
}

func FuzzIPFIX(f *testing.F) {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, err := z.Write(randomFile(3))
	Must(f, errors.Join(err, z.Close()))
	fuzz(f, randomFile(1), randomFile(2), packed.Bytes(), []byte("BZh91AY&SY\x00\x00\x00\x00\x17rE8P\x90\x00\x00\x00\x00"))
}

func FuzzIPDR(f *testing.F) {
	fuzz(f, converted(f, randomFile(1), "xdr"), converted(f, randomFile(4), "xdr"))
}

func FuzzCapture(f *testing.F) {
	to, file := traffic.IP("192.0.2.1", "192.0.2.2"), randomFile(5)
	fuzz(f, traffic.Pcap(traffic.Spaced(time.Unix(1, 0), 0, traffic.Ether(to, traffic.UDP(1, 2), traffic.Raw(0, 0, file...)),
		traffic.Ether(to, traffic.TCP(1, 2, 0, 0), traffic.Raw(0, 0, file[:100]...)), traffic.Ether(to, traffic.TCP(1, 2, 0, 100), traffic.Raw(0, 0, file[100:]...)))), exports(map[uint16][]byte{1: V5Packet(1000)}), exports(map[uint16][]byte{
		1: V9Packet(1, "0000 0014 0100 0003 00160004 00300002 013b0004  0001 0016 0101 0004 0008 00010004 00300002 00320004"),
		2: V9Packet(2, "0101 000e 00000001 0001 00000064  0100 000e 00000001 0001 00000000"),
	}))
}

// exports returns a capture of a datagram from each port.
func exports(datagrams map[uint16][]byte) []byte {
	var frames [][]byte
	for _, port := range slices.Sorted(maps.Keys(datagrams)) {
		frames = append(frames, traffic.Ether(To4, traffic.UDP(port, 2055), traffic.Raw(0, 0, datagrams[port]...)))
	}
	return CaptureOf(time.Millisecond, frames...)
}
