package decode_test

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
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/decode"
)

// hostileInputs returns files of about 4 MB, by name, each made to cost a careless reader time in the square of its
// size. Each has one good flow record before the hostile part, and one after it.
func hostileInputs(t testing.TB) map[string][]byte {
	const size = 4 << 20
	good := MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 0006 0035")
	filled := func(unit []byte) []byte { return bytes.Repeat(unit, size/len(unit)) }
	zeros := make([]byte, 1<<16) // longer than any message, so that no false header takes in the last record
	between := func(parts ...[]byte) []byte { return slices.Concat(good, slices.Concat(parts...), zeros, good) }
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
	stub := MessageOf(0, "0100 0004")
	for i := range uint32(40000) {
		segments = append(segments, Ether(To4, TCP(1, 2, flow.ACK, 100+100*i), Raw(0, 0, stub...)))
	}
	segments = append(segments, Ether(To4, TCP(1, 2, flow.ACK, 1<<30), Raw(0, 0, good...)))
	compressed := func(name string) []byte { return compress(t, filepath.Join(t.TempDir(), name), good) }
	withdrawals := MessageOf(0, "0003 fa04"+strings.Repeat("0003 0000", 16000))
	emptySets := MessageOf(0, strings.Repeat("0101 0004", 16000))
	falseHeader := Hex("000a ffff 00000000 00000000 00000000 0100 0014")
	headerAndStub := slices.Concat(Hex("000a ffff 00000000 00000000 00000000 0100 0028"), stub)
	wrongChecksum := Hex("000a fff0 00000000 00000000 00000000 0102 0020 00000000 00000000 00000000")
	gzipMember := Hex("1f8b 0804 00000000 0000 0400 46420000 00 f3ff 0c00 00 f3ff 0c00")
	bzip2Block := Hex("314159265359 00000000 00000000")
	const goodLine = `{"ipVersion":4}`
	braces := "\n{\n" + strings.Repeat("{", size/4) + strings.Repeat("\n}", size/4+1) + "\n"
	return map[string][]byte{
		"withdrawals":       between(templates, filled(withdrawals)),
		"empty sets":        between(wide, filled(emptySets)),
		"false headers":     between(filled(falseHeader)),
		"headers and stubs": between(filled(headerAndStub)),
		"wrong checksums":   between(checksummed, filled(wrongChecksum)),
		"gaps in a stream":  CaptureOf(0, segments...),
		"gzip members":      slices.Concat(compressed("f.gz"), filled(gzipMember), zeros, compressed("f.gz")),
		"bzip2 blocks":      slices.Concat(compressed("f.bz2"), filled(bzip2Block), compressed("f.bz2")),
		"open braces":       []byte(goodLine + braces + goodLine),
	}
}

// compress returns a message compressed as the extension of path says.
func compress(t testing.TB, path string, message []byte) []byte {
	f, err := filewriter.Create(path, filewriter.Options{Compression: filewriter.CompressionOf(path)})
	Must(t, err)
	Must(t, f.Write(message, flow.Tally{}))
	done, err := f.Finish()
	Must(t, err)
	return Read(t, done.Part)
}

// flowsIn counts the flow records that can be decoded from content.
func flowsIn(t testing.TB, content []byte) (n int) {
	count := func(r *ipfix.Record) {
		if !r.Template.IsOptions() {
			n++
		}
	}
	d := decode.Decoder{
		NewSession: func() decode.Receiver { return decode.Receiver{OnRecord: count} },
		OnDamage:   func(error) {},
		StopCause:  func() error { return nil },
	}
	Must(t, d.Decode(bytes.NewReader(content)))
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
