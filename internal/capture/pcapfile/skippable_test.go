package pcapfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"os/exec"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func skippableFrame(size int) []byte {
	return append(binary.LittleEndian.AppendUint32([]byte("\x5a\x2a\x4d\x18"), uint32(size)), make([]byte, size)...)
}

func decompressed(file []byte) (string, error) {
	r, release, err := Decompress(bufio.NewReaderSize(bytes.NewReader(file), 512))
	defer release()
	if err != nil {
		return "", err
	}
	content, err := io.ReadAll(r)
	return string(content), err
}

func TestTheCompressionIsToldBehindAnySkippableFrames(t *testing.T) {
	Tools(t, "lz4", "zstd")
	for _, arguments := range [][]string{{"lz4", "-c"}, {"lz4", "-c", "-l"}, {"zstd", "-c"}} {
		compress := exec.Command(arguments[0], arguments[1:]...)
		compress.Stdin = strings.NewReader("content")
		frame, err := compress.Output()
		Must(t, err)
		for _, size := range []int{0, 600, 40_000, 1 << 16, 1 << 20} {
			for count := 1; count <= 2; count++ {
				got, err := decompressed(append(slices.Repeat(skippableFrame(size), count), frame...))
				Must(t, err)
				Equal(t, compress.String(), got, "content")
			}
		}
	}
}

func TestAFileThatEndsInASkippableFrameIsAnError(t *testing.T) {
	for _, length := range []int{4, 8, 99} {
		_, err := decompressed(skippableFrame(100)[:length])
		Fails(t, err, "skippable frame", "unexpected EOF")
	}
}
