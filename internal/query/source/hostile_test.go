package source_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/source"
)

// hostileInputs are of about 4 MB, and made to cost a careless reader the square
// of that. Each has two good records.
func hostileInputs(t testing.TB) map[string][]byte {
	const size = 4 << 20
	good := MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 0006 0035")
	filled := func(unit []byte) []byte { return bytes.Repeat(unit, size/len(unit)) }
	between := func(parts ...[]byte) []byte {
		return slices.Concat(good, slices.Concat(parts...), make([]byte, 1<<16), good)
	}
	var templates []byte
	for first := 256; first < 32000; first += 8000 {
		var records strings.Builder
		for id := range 8000 {
			fmt.Fprintf(&records, "%04x 0001 0007 0002", first+id)
		}
		templates = append(templates, MessageOf(0, "0002 fa04"+records.String())...)
	}
	wide := MessageOf(0, "0003 fa0a 0101 3e80 0001"+strings.Repeat("0007 0002", 16000))
	checksummed := MessageOf(0, "0003 0012 0102 0002 0001 0107 0001 0106 0010")
	segments := [][]byte{Ether(To4, TCP(1, 2, flow.ACK, 0), Raw(0, 0, good...))}
	for i := range uint32(40000) {
		segments = append(segments, Ether(To4, TCP(1, 2, flow.ACK, 100+100*i), Raw(0, 0, MessageOf(0, "0100 0004")...)))
	}
	segments = append(segments, Ether(To4, TCP(1, 2, flow.ACK, 1<<30), Raw(0, 0, good...)))
	packed := func(name string) []byte { return pack(t, filepath.Join(t.TempDir(), name), good) }
	return map[string][]byte{
		"withdrawals":       between(templates, filled(MessageOf(0, "0003 fa04"+strings.Repeat("0003 0000", 16000)))),
		"empty sets":        between(wide, filled(MessageOf(0, strings.Repeat("0101 0004", 16000)))),
		"false headers":     between(filled(Hex("000a ffff 00000000 00000000 00000000 0100 0014"))),
		"headers and stubs": between(filled(slices.Concat(Hex("000a ffff 00000000 00000000 00000000 0100 0028"), MessageOf(0, "0100 0004")))),
		"wrong checksums":   between(checksummed, filled(Hex("000a fff0 00000000 00000000 00000000 0102 0020 00000000 00000000 00000000"))),
		"gaps in a stream":  CaptureOf(0, segments...),
		"gzip members":      slices.Concat(packed("f.gz"), filled(Hex("1f8b 0804 00000000 0000 0400 46420000 00 f3ff 0c00 00 f3ff 0c00")), make([]byte, 1<<16), packed("f.gz")),
		"bzip2 blocks":      slices.Concat(packed("f.bz2"), filled(Hex("314159265359 00000000 00000000")), packed("f.bz2")),
		"open braces":       []byte(`{"ipVersion":4}` + "\n{\n" + strings.Repeat("{", size/4) + strings.Repeat("\n}", size/4+1) + "\n" + `{"ipVersion":4}`),
	}
}

// pack returns a message compressed as the name says.
func pack(t testing.TB, path string, message []byte) []byte {
	f, err := filewriter.Create(path, filewriter.Options{Compression: filewriter.CompressionOf(path)})
	Must(t, err)
	Must(t, f.Write(message, flow.Tally{}))
	done, err := f.Finish()
	Must(t, err)
	return Read(t, done.Part)
}

func flowsIn(t testing.TB, content []byte) (n int) {
	s := source.Source{OnDamage: func(string, error) {}, OnRecord: func(r *ipfix.Record, _ view.Lazy) error {
		if !r.Template.IsOptions() {
			n++
		}
		return nil
	}}
	Must(t, s.ReadContent("", bytes.NewReader(content)))
	return n
}

func TestRecordsAroundHostileInputAreRead(t *testing.T) {
	t.Parallel()
	for name, content := range hostileInputs(t) {
		Equal(t, name, flowsIn(t, content), 2)
	}
}

func BenchmarkHostileInput(b *testing.B) {
	for name, content := range hostileInputs(b) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(content)))
			for b.Loop() {
				flowsIn(b, content)
			}
		})
	}
}
