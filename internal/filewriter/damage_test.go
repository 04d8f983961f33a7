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

var numbered = &ipfix.Template{ID: 999, Fields: []ipfix.Field{
	{ID: ipfix.FlowId, Length: 8},
	{ID: ipfix.DataLinkFrameSection, Length: recordSize - 8},
}}

// recordOf appends record n to b. Its content follows from its number.
func recordOf(b []byte, n uint64) []byte {
	for i := range uint64(recordSize / 8) {
		b = binary.BigEndian.AppendUint64(b, n*(1+i*i*0x0a00_0a00)) // with many false message starts
	}
	return b
}

// storeNumbered returns the bytes of a file with the given number of records, perMessage
// in each message and perBlock in each block.
func storeNumbered(t *testing.T, c Compression, checksums bool, records, perMessage, perBlock uint64) []byte {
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

// checkFlip reads file with one bit flipped, and demands all but mayLose of its records. If
// messages or blocks have checksums, no record may be wrong, and any loss must be reported.
func checkFlip(t *testing.T, file []byte, bit int, hasChecksums bool, records, mayLose uint64) {
	file[bit/8] ^= 1 << (bit % 8)
	defer func() { file[bit/8] ^= 1 << (bit % 8) }()
	var right, wrong, last uint64
	var want []byte
	reported := false
	reader := filereader.Reader{OnDamage: func(*filereader.Damage) { reported = true }}
	reader.OnRecord = func(r *ipfix.Record) {
		if r.Template.IsOptions() {
			return
		}
		n := ipfix.Unsigned(r.Values[0])
		want = recordOf(want[:0], n)
		if r.Template.SameLayout(numbered) && bytes.Equal(r.Data, want) && n > last {
			right++
			last = n
		} else {
			wrong++
		}
	}
	err := reader.Read(bytes.NewReader(file))
	lostTooMany := right+mayLose < records
	wentUnnoticed := wrong > 0 || right < records && !reported
	if err != nil || lostTooMany || hasChecksums && wentUnnoticed {
		t.Fatalf("bit %d of %d bytes: %d right and %d wrong of %d; reported: %v; %v",
			bit, len(file), right, wrong, records, reported, err)
	}
}

var variants = []struct {
	compression Compression
	checksums   bool
}{{None, false}, {None, true}, {Gzip, false}, {Bzip2, false}}

func TestAnyFlippedBitCostsAtMostAMessageOrBlock(t *testing.T) {
	for _, v := range variants {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			file := storeNumbered(t, v.compression, v.checksums, 12, 2, 4)
			mayLose := uint64(2) // a message
			stride := 1
			if v.compression != None {
				mayLose = 4 // a block
				stride = 13
			}
			if testing.Short() {
				stride = 97
			}
			for bit := 0; bit < 8*len(file); bit++ {
				if bit%stride == 0 || bit < 128 {
					checkFlip(t, file, bit, v.checksums || v.compression != None, 12, mayLose)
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
			if v.compression == Bzip2 { // it is ten times as slow
				records /= 4
			}
			file := storeNumbered(t, v.compression, v.checksums, records, records, records)
			mayLose := uint64(ipfix.MaxMessage / recordSize)
			if v.compression != None {
				mayLose = BlockSize / recordSize
			}
			random := rand.New(rand.NewPCG(uint64(i), 0))
			for range 3 {
				checkFlip(t, file, random.IntN(8*len(file)), v.checksums || v.compression != None, records, mayLose)
			}
		})
	}
}
