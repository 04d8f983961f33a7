package filereader_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// ports returns n messages that each hold their template and one record, with the source ports 1 to n.
func ports(n int) (file []byte) {
	for i := range n {
		sets := fmt.Sprintf("0002 000c 0100 0001 0007 0002  0100 0006 %04x", i+1)
		file = append(file, MessageOf(uint32(i), sets)...)
	}
	return file
}

// messageSize is the length of each message of ports.
const messageSize = 34

// read returns the ports that a file holds, with each damage in parentheses between them.
func read(t *testing.T, in io.Reader) (string, error) {
	var seen []string
	r := filereader.Reader{
		OnRecord: func(r *ipfix.Record) { seen = append(seen, fmt.Sprint(ipfix.Unsigned(r.Values[0]))) },
		OnDamage: func(d *filereader.Damage) { seen = append(seen, "("+d.Error()+")") },
	}
	err := r.Read(in)
	t.Log(seen)
	return strings.Join(seen, " "), err
}

func TestDamageCostsOnlyItsMessageAndSaysWhere(t *testing.T) {
	whole := ports(3)
	cutShort := whole[:2*messageSize+10]
	interrupted := slices.Concat(whole[:messageSize], []byte("get out of my way"), whole[messageSize:])
	for want, content := range map[string][]byte{
		"1 2 3": whole,
		"":      nil,
		"1 2 (at byte 68: the file ends in the middle of a message; skipped 10 bytes)": cutShort,
		"1 (at byte 34: the version is 26469, not IPFIX's 10; skipped 17 bytes) 2 3":   interrupted,
	} {
		for _, in := range []io.Reader{bytes.NewReader(content), iotest.OneByteReader(bytes.NewReader(content))} {
			got, err := read(t, in)
			Must(t, err)
			Equal(t, "records", got, want)
		}
	}
}

func TestAnotherKindOfFileAndAFailingDiskAreErrors(t *testing.T) {
	_, err := read(t, strings.NewReader("This is a letter, and no flow file."))
	if !errors.Is(err, filereader.ErrNotIPFIX) {
		t.Errorf("a letter: got error %v, want %v", err, filereader.ErrNotIPFIX)
	}
	got, err := read(t, io.MultiReader(bytes.NewReader(ports(2)), iotest.ErrReader(syscall.EIO)))
	Equal(t, "what came before", got, "1 2")
	if !errors.Is(err, syscall.EIO) {
		t.Errorf("a failing disk: got error %v, want %v", err, syscall.EIO)
	}
}

func TestFilesThatOtherProgramsCompressedAndJoined(t *testing.T) {
	for _, tool := range []string{"gzip", "bzip2"} {
		Tools(t, tool)
		compressed, err := exec.Command(tool, "-c", Write(t, "f", ports(2))).Output()
		Must(t, err)
		got, err := read(t, bytes.NewReader(slices.Concat(compressed, compressed)))
		Must(t, err)
		Equal(t, tool, got, "1 2 1 2")

		broken := slices.Clone(compressed)
		broken[len(broken)/2] ^= 0x10
		got, err = read(t, bytes.NewReader(slices.Concat(compressed, broken, compressed)))
		Must(t, err)
		if want := regexp.MustCompile(`^1 2 \(.*are damaged.*\) 1 2$`); !want.MatchString(got) {
			t.Errorf("%s: got %q, want a match of %s", tool, got, want)
		}
	}
}

func TestADamagedBzip2BlockLeavesNothingBehindForTheNext(t *testing.T) {
	Tools(t, "bzip2")
	compressed, err := exec.Command("bzip2", "-c", Write(t, "f", ports(2))).Output()
	Must(t, err)
	// The bits of the block's body: after the two headers, and before the stream's trailer.
	for bit := 8 * 14; bit < 8*(len(compressed)-11); bit++ {
		broken := slices.Clone(compressed)
		broken[bit/8] ^= 1 << (bit % 8)
		got, err := read(t, bytes.NewReader(slices.Concat(broken, compressed)))
		Must(t, err)
		if !strings.HasSuffix(got, " 1 2") {
			t.Errorf("bit %d: got %q, want it to end in the ports 1 2", bit, got)
		}
	}
}

// The bytes that mark the probe's gzip members lie where bzip2 has a checksum and IPFIX its observation domain, and
// those of a bzip2 block lie where IPFIX has its export time.
func TestAnIntactFileIsNotTakenForADamagedOneOfAnotherFormat(t *testing.T) {
	Tools(t, "bzip2")
	const port53 = "0002 000c 0100 0001 0007 0002  0100 0006 0035"
	const sequenceForThatChecksum = 81274
	bzipped, err := exec.Command("bzip2", "-c", Write(t, "f", MessageOf(sequenceForThatChecksum, port53))).Output()
	Must(t, err)
	Equal(t, "the end of bzip2's checksum", string(bzipped[12:16]), filereader.SmallMemberField)
	likeGzip, likeBzip2 := MessageOf(0, port53), MessageOf(0, port53)
	copy(likeGzip[12:], filereader.SmallMemberField)
	copy(likeBzip2[4:], "1AY&SY")
	for what, file := range map[string][]byte{"bzip2": bzipped, "the domain": likeGzip, "the export time": likeBzip2} {
		got, err := read(t, bytes.NewReader(file))
		Must(t, err)
		Equal(t, what, got, "53")
	}
}
