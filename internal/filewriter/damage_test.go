package filewriter

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"flowprobe/internal/filereader"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/testenv"
)

const recordSize = 64

var numbered = &ipfix.Template{ID: 999, Fields: []ipfix.Field{{ID: ipfix.FlowId, Length: 8}, {ID: ipfix.DataLinkFrameSection, Length: recordSize - 8}}}

// recordOf returns record n, whose content follows from its number.
func recordOf(b []byte, n uint64) []byte {
	for i := range uint64(recordSize / 8) {
		b = binary.BigEndian.AppendUint64(b, n*(1+i*i*0x0a00_0a00)) // with many false message starts
	}
	return b
}

// stored returns a file of numbered records, in messages and blocks of so many.
func stored(t *testing.T, c Compression, checksums bool, records, perMessage, perBlock uint64) []byte {
	f, err := Create(filepath.Join(t.TempDir(), "f"), Options{Compression: c})
	Must(t, err)
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(message []byte) { Must(t, f.Write(message, flow.Tally{})) })
	Must(t, flowipfix.BeginFile(w, &manifest.Head{Checksums: checksums}))
	for n := uint64(1); n <= records; n++ {
		w.Write(numbered, recordOf(nil, n))
		if n%perMessage == 0 || n == records {
			w.Flush()
		}
		if n%perBlock == 0 {
			Must(t, f.Flush())
		}
	}
	done, err := f.Finish()
	Must(t, err)
	return Read(t, done.Part)
}

// flip reads a file with one bit flipped, and holds the harm to its limits.
func flip(t *testing.T, file []byte, bit int, guarded bool, records, mayLose uint64) {
	file[bit/8] ^= 1 << (bit % 8)
	defer func() { file[bit/8] ^= 1 << (bit % 8) }()
	var right, wrong, last uint64
	var want []byte
	reported := false
	r := filereader.Reader{OnDamage: func(*filereader.Damage) { reported = true }, OnRecord: func(r *ipfix.Record) {
		if r.Template.IsOptions() {
			return
		}
		n := ipfix.Unsigned(r.Values[0])
		want = recordOf(want[:0], n)
		if r.Template.SameLayout(numbered) && bytes.Equal(r.Data, want) && n > last {
			right, last = right+1, n
		} else {
			wrong++
		}
	}}
	if err := r.Read(bytes.NewReader(file)); err != nil || right+mayLose < records || guarded && (wrong > 0 || right < records && !reported) {
		t.Fatalf("bit %d of %d bytes: %d right and %d wrong of %d; reported: %v; %v", bit, len(file), right, wrong, records, reported, err)
	}
}

var variants = []struct {
	c         Compression
	checksums bool
}{{None, false}, {None, true}, {Gzip, false}, {Bzip2, false}}

func TestAnyFlippedBitCostsAtMostAMessageOrBlock(t *testing.T) {
	for _, v := range variants {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			file, mayLose, stride := stored(t, v.c, v.checksums, 12, 2, 4), uint64(2), 1
			if v.c != None {
				mayLose, stride = 4, 13
			}
			if testing.Short() {
				stride = 97
			}
			for bit := 0; bit < 8*len(file); bit++ {
				if bit%stride == 0 || bit < 128 {
					flip(t, file, bit, v.checksums || v.c != None, 12, mayLose)
				}
			}
		})
	}
}

func TestAFlippedBitInALargeFile(t *testing.T) {
	for i, v := range variants {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			t.Parallel()
			records := uint64(20e6 / recordSize)
			if testing.Short() {
				records /= 10
			}
			if v.c == Bzip2 { // it is ten times as slow
				records /= 4
			}
			file, mayLose := stored(t, v.c, v.checksums, records, records, records), uint64(ipfix.MaxMessage/recordSize)
			if v.c != None {
				mayLose = BlockSize / recordSize
			}
			random := rand.New(rand.NewPCG(uint64(i), 0))
			for range 3 {
				flip(t, file, random.IntN(8*len(file)), v.checksums || v.c != None, records, mayLose)
			}
		})
	}
}
