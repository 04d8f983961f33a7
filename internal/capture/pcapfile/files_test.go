package pcapfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
)

// readAll returns a line for each frame, and then for each damage.
func readAll(f *Files) (lines []string) {
	defer f.Close()
	var frames [packet.BatchSize]packet.Frame
	for {
		n, err := f.Read(frames[:], true)
		if errors.Is(err, io.EOF) {
			break
		}
		for _, f := range frames[:n] {
			line := fmt.Sprintf("%s/%d at %d on %d link %d", f.Data, f.Length, f.Time, f.Interface, f.LinkType)
			lines = append(lines, line)
		}
	}
	for _, err := range f.Damage() {
		_, cause, _ := strings.Cut(err.Error(), ": ")
		lines = append(lines, cause)
	}
	return lines
}

// read opens content as a file, and returns the lines of readAll, or why Open refused the file.
func read(t *testing.T, content []byte) string {
	f, err := Open(t.Context(), []string{Write(t, "capture", content)})
	if err != nil {
		_, cause, _ := strings.Cut(err.Error(), ": ")
		return "refused: " + cause
	}
	return strings.Join(readAll(f), "\n")
}

var little, big = traffic.Pcapng{Order: binary.LittleEndian}, traffic.Pcapng{Order: binary.BigEndian}

func assortedPcapng() []byte {
	return slices.Concat(
		little.Section(), little.Interface(1), little.Block(0xbad, make([]byte, 3*chunkSize)),
		little.Interface(101, little.Option(9, 0x8a), little.Option(14, 100, 0, 0, 0, 0, 0, 0, 0)),
		little.Packet(0, 1_500_000, []byte("micro")), little.Packet(1, 1024+512, []byte("binary")),
		little.Block(3, []byte("\x06\x00\x00\x00simple")),
		big.Section(), big.Interface(113, big.Option(9, 12), big.Option(14, 255, 255, 255, 255, 255, 255, 255, 255)),
		big.Packet(0, 3e12+7000, []byte("pico")))
}

func TestPcapngSectionsResolutionsAndOffsets(t *testing.T) {
	Equal(t, "frames", read(t, assortedPcapng()), `micro/5 at 1500000000 on 1 link 1
binary/6 at 101500000000 on 2 link 101
simple/6 at 101500000000 on 1 link 1
pico/4 at 2000000007 on 1 link 113`)
}

func TestDamageIsNamedAndCostsOnlyWhatFollows(t *testing.T) {
	const frame = "a/1 at 0 on 1 link 1\n"
	start := slices.Concat(little.Section(), little.Interface(1), little.Packet(0, 0, []byte("a")))
	pcap := traffic.Pcap([]traffic.Packet{{Time: time.Unix(0, 0), Data: []byte("a")}})
	for _, c := range []struct {
		content []byte
		want    string
	}{
		{slices.Concat(start, start[:5]), frame + "at byte 84: the capture is cut short"},
		{
			slices.Concat(start, little.Block(99, make([]byte, 188))[:50]),
			frame + "at byte 284: the capture is cut short",
		},
		{
			slices.Concat(start, little.Packet(5, 0, nil)),
			frame + "at byte 84: a packet names interface 5, which is not described",
		},
		{slices.Concat(start, make([]byte, 12)), frame + "at byte 84: a block claims the impossible length 0"},
		{
			slices.Concat(pcap, slices.Repeat([]byte{255}, 16)),
			frame + "at byte 41: a frame claims 4294967295 captured bytes, and the limit is 16777216",
		},
		{
			slices.Concat(start, little.Interface(227), little.Packet(1, 0, []byte("b"))),
			frame + "b/1 at 0 on 2 link 227\nlink type 227 (CAN) is not supported, so its frames count as not IP",
		},
		{
			slices.Concat(little.Section(), little.Interface(189), little.Packet(0, 0, nil)),
			"refused: link type 189 (USB) is not supported",
		},
		{slices.Concat(pcap[:20], []byte{147, 0, 0, 0}), "refused: link type 147 is not supported"},
		{pcap[:10], "refused: the capture is cut short"},
	} {
		Equal(t, "outcome", read(t, c.content), c.want)
	}
}

func TestFramesDoNotDependOnHowBytesArrive(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var packets []traffic.Packet
	ng := slices.Concat(little.Section(), little.Interface(1))
	var want []string
	for i := range 300 {
		data := slices.Repeat([]byte{'a' + byte(i%26)}, random.IntN(100)+i%100/99*200_000)
		packets = append(packets, traffic.Packet{Time: time.UnixMicro(int64(i)), Data: data})
		ng = append(ng, little.Packet(0, uint64(i), data)...)
		want = append(want, fmt.Sprintf("%s/%d at %d on 1 link 1", data, len(data), i*1000))
	}
	for _, content := range [][]byte{traffic.Pcap(packets), ng} {
		var pieces []io.Reader
		for piece := range slices.Chunk(content, 37) {
			pieces = append(pieces, bytes.NewReader(piece))
		}
		endsWithData := iotest.DataErrReader(bytes.NewReader(content))
		for _, r := range []io.Reader{endsWithData, bytes.NewReader(content), io.MultiReader(pieces...)} {
			EqualSlices(t, "frames", readAll(ReadStream(r)), want)
		}
	}
}

func FuzzFiles(f *testing.F) {
	f.Add(traffic.Pcap([]traffic.Packet{{Time: time.Unix(1, 0), Data: []byte("frame")}}), uint8(7))
	ng := slices.Concat(big.Section(), big.Interface(1, big.Option(9, 9)),
		big.Packet(0, 1, []byte("frame")), big.Block(3, make([]byte, 8)))
	f.Add(ng, uint8(30))
	f.Add(slices.Concat(erfRecord(1, 2, 0), erfRecord(2, 22, 1)), uint8(20))
	f.Fuzz(func(t *testing.T, content []byte, cut uint8) {
		at := min(int(cut), len(content))
		whole := readAll(ReadStream(bytes.NewReader(content)))
		split := readAll(ReadStream(io.MultiReader(bytes.NewReader(content[:at]), bytes.NewReader(content[at:]))))
		Equal(t, "outcome", strings.Join(split, "\n"), strings.Join(whole, "\n"))
	})
}

// erfRecord returns a record whose time is half a second after the given seconds, and whose frame
// is the two bytes "hi".
func erfRecord(seconds, kind, lost byte) []byte {
	return []byte{0, 0, 0, 0x80, seconds, 0, 0, 0, kind, 0, 0, 18, 0, lost, 0, 2, 'h', 'i'}
}

func TestERFHasNoMagicNumberAndTellsItsLosses(t *testing.T) {
	content := slices.Concat(
		erfRecord(1, erfProvenance, 9), erfRecord(1, 22, 3), erfRecord(0, erfPadding, 0),
		erfRecord(2, 11, 9), erfRecord(3, 22, 4))
	for _, r := range []io.Reader{bytes.NewReader(content), iotest.OneByteReader(bytes.NewReader(content))} {
		f := ReadStream(r)
		lines := readAll(f)
		Equal(t, "frames", len(lines), 3)
		Equal(t, "losses", f.Lost(), 7)
		Contains(t, lines[1], "hi/2 at 2500000000 on 1 link 197")
	}
	Contains(t, read(t, content[:len(content)-1]), "at byte 72: the capture is cut short")
	Contains(t, read(t, append(content, make([]byte, 16)...)), "at byte 90: an ERF record has the impossible type 0")
	Contains(t, read(t, bytes.Repeat([]byte("12345678\n a line of text\n"), 9000)), "refused: not a pcap")
}

func TestADirectoryIsReadInTheOrderOfItsNames(t *testing.T) {
	dir := t.TempDir()
	Must(t, os.Mkdir(filepath.Join(dir, "later"), 0o755))
	for _, name := range []string{"cap.pcap10", "cap.pcap", "later/x", "cap.pcap9", ".hidden.pcap"} {
		content := traffic.Pcap([]traffic.Packet{{Time: time.Unix(0, 0), Data: []byte(name + ";")}})
		Must(t, os.WriteFile(filepath.Join(dir, name), content, 0o644))
	}
	for _, name := range []string{"README", "a.pcap"} {
		Must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o644))
	}
	const inOrder = "cap.pcap\ncap.pcap9\ncap.pcap10"
	for path, want := range map[string]string{
		dir:         inOrder + "\nlater/x\nit is empty, not a pcap or pcapng capture",
		dir + "/c*": inOrder,
	} {
		f, err := Open(t.Context(), []string{path})
		Must(t, err)
		got := regexp.MustCompile(`;.*`).ReplaceAllString(strings.Join(readAll(f), "\n"), "")
		Equal(t, "frames and damage of "+path, got, want)
	}
}
