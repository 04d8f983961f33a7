package filereader_test

import (
	"bytes"
	"fmt"
	"io"
	"path/filepath"
	"testing"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

var compressions = []filewriter.Compression{filewriter.None, filewriter.Gzip, filewriter.Bzip2}

// threeBlocks returns a file of three blocks with one record each, and the offsets at which they end.
func threeBlocks(t *testing.T, compression filewriter.Compression) (stored []byte, ends []int) {
	f, err := filewriter.Create(filepath.Join(t.TempDir(), "f"), filewriter.Options{Compression: compression})
	Must(t, err)
	for i := range uint32(3) {
		Must(t, f.Write(MessageOf(i, "0002 000c 0100 0001 0007 0002  0100 0006 0035"), flow.Tally{}))
		Must(t, f.Flush())
		size, _ := f.Size()
		ends = append(ends, int(size))
	}
	return Read(t, f.Abandon()), ends
}

// wholeBlocks returns how many of the ends lie within size.
func wholeBlocks(ends []int, size int) (n int) {
	for n < len(ends) && ends[n] <= size {
		n++
	}
	return n
}

// bzip2Slack is how much earlier than its stream's end a bzip2 block is whole: it needs only the magic number after it.
const bzip2Slack = 5

func TestAnUnfinishedFileIsReadAsFarAsItIsWhole(t *testing.T) {
	for _, compression := range compressions {
		stored, ends := threeBlocks(t, compression)
		for size := range len(stored) + 1 {
			what := fmt.Sprint(compression, " cut to ", size)
			records := 0
			r := filereader.Reader{OnRecord: func(*ipfix.Record) { records++ }}
			r.OnDamage = func(d *filereader.Damage) { t.Errorf("%s: %v", what, d) }
			Must(t, r.Read(filereader.Unfinished(bytes.NewReader(stored[:size]))))
			most := wholeBlocks(ends, size)
			if compression == filewriter.Bzip2 {
				most = wholeBlocks(ends, size+bzip2Slack)
			}
			Between(t, what, records, wholeBlocks(ends, size), most)
		}
	}
}

func TestDamageWithinAnUnfinishedFileIsReported(t *testing.T) {
	for _, compression := range compressions {
		stored, ends := threeBlocks(t, compression)
		copy(stored[ends[0]+17:], "damage")
		var records, damage int
		r := filereader.Reader{OnRecord: func(*ipfix.Record) { records++ }}
		r.OnDamage = func(*filereader.Damage) { damage++ }
		Must(t, r.Read(filereader.Unfinished(bytes.NewReader(stored))))
		Equal(t, compression.String()+" records", records, 2)
		AtLeast(t, compression.String()+" damage", damage, 1)
	}
}

// trickle gives one byte for each Read, and calls beforeRead with the number that it has given.
type trickle struct {
	content    []byte
	given      int
	beforeRead func(given int)
}

func (s *trickle) Read(b []byte) (int, error) {
	if s.beforeRead(s.given); s.given == len(s.content) {
		return 0, io.EOF
	}
	b[0] = s.content[s.given]
	s.given++
	return 1, nil
}

func TestAStreamsWholeBlocksArePassedOnBeforeEachWait(t *testing.T) {
	for _, compression := range compressions {
		stored, ends := threeBlocks(t, compression)
		records := 0
		in := &trickle{content: stored, beforeRead: func(given int) {
			AtLeast(t, fmt.Sprint(compression, " records after byte ", given), records, wholeBlocks(ends, given))
		}}
		r := filereader.Reader{OnRecord: func(*ipfix.Record) { records++ }}
		r.OnDamage = func(d *filereader.Damage) { t.Errorf("%v: %v", compression, d) }
		Must(t, r.ReadContent(filereader.DecompressStream(in, func() bool { return true })))
		Equal(t, "records", records, 3)
	}
}
