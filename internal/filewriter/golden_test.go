package filewriter

import (
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"flag"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

var update = flag.Bool("update", false, "write the golden file anew")

// golden is an uncompressed file with checksums: a head, and five numbered records in three messages.
const golden = "testdata/checksums.ipfix"

func storedLikeGolden(t *testing.T, c Compression) []byte { return storeNumbered(t, c, true, 5, 2, 4) }

func TestAPlainFileHasTheGoldenBytes(t *testing.T) {
	got := storedLikeGolden(t, None)
	if *update {
		Must(t, os.WriteFile(golden, got, 0o644))
	}
	Equal(t, golden, hex.Dump(got), hex.Dump(Read(t, golden)))
}

func TestTheStandardLibraryDecompressesToTheGoldenBytes(t *testing.T) {
	zipped, err := gzip.NewReader(bytes.NewReader(storedLikeGolden(t, Gzip)))
	Must(t, err)
	Equal(t, "extra field that marks a gzip block", string(zipped.Extra), "FB\x00\x00")
	bzipped := bzip2.NewReader(bytes.NewReader(storedLikeGolden(t, Bzip2)))
	for name, r := range map[string]io.Reader{"gzip": zipped, "bzip2": bzipped} {
		got, err := io.ReadAll(r)
		Must(t, err)
		Equal(t, name, hex.Dump(got), hex.Dump(Read(t, golden)))
	}
}

// A checksum is the MD5 of its message with zeros in the checksum's place (RFC 5655, 8.2).
func TestEachGoldenMessageEndsInItsChecksum(t *testing.T) {
	messages := 0
	for rest := Read(t, golden); len(rest) > 0; messages++ {
		length := binary.BigEndian.Uint16(rest[2:])
		field := rest[length-md5.Size : length]
		got := [md5.Size]byte(field)
		clear(field)
		Equal(t, "checksum", got, md5.Sum(rest[:length]))
		rest = rest[length:]
	}
	Equal(t, "messages", messages, 4)
}

func TestIpfixDumpReadsTheGoldenFile(t *testing.T) {
	Tools(t, "ipfixDump")
	out, err := exec.Command("ipfixDump", "--in", golden).CombinedOutput()
	Must(t, err)
	var numbers []string
	for _, match := range regexp.MustCompile(`flowId : (\d+)`).FindAllStringSubmatch(string(out), -1) {
		numbers = append(numbers, match[1])
	}
	Equal(t, "record numbers", strings.Join(numbers, " "), "1 2 3 4 5")
	Contains(t, string(out), "4 Messages", "messageMD5Checksum")
}
