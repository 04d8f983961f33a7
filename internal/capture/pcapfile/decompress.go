package pcapfile

import (
	"bufio"
	"compress/bzip2"
	"encoding/binary"
	"io"
	"os"
	"strings"
	"sync/atomic"

	"flowprobe/internal/host/osfile"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
	"github.com/pierrec/lz4/v4"
)

// maxWindow is what the zstd program itself accepts by default, and twice what xz -9 needs.
const maxWindow = 128 << 20

const zstdMagic, xzMagic, lz4Magic, legacyLZ4Magic = "\x28\xb5\x2f\xfd", "\xfd7zX", "\x04\x22\x4d\x18", "\x02\x21\x4c\x18"

// input is a file, perhaps behind a decompressor.
type input struct {
	io.Reader
	file    *os.File
	release func()
	isPlain bool
}

func (in *input) Close() error {
	in.release()
	if in.file == os.Stdin {
		return nil
	}
	return in.file.Close()
}

// openStream leaves any error to the first read.
func openStream(path string, bytesRead *atomic.Int64) *stream {
	open := func() (io.ReadCloser, error) { return openFile(path, bytesRead) }
	if info, err := os.Stat(path); path == "-" || err != nil || !info.Mode().IsRegular() {
		return newStream(open)
	}
	in, err := openFile(path, bytesRead)
	if err == nil && in.isPlain {
		return plainStream(in)
	}
	return newStream(func() (io.ReadCloser, error) { return in, err })
}

// openFile opens a capture, and decompresses it if its magic number says so.
func openFile(path string, bytesRead *atomic.Int64) (_ *input, err error) {
	in := &input{file: os.Stdin}
	if path != "-" {
		if in.file, err = os.Open(path); err != nil {
			return nil, err
		}
	}
	// Reads of a whole chunk pass this buffer by.
	raw := bufio.NewReaderSize(osfile.Counting(in.file, bytesRead), 32<<10)
	if in.Reader, in.release, err = Decompress(raw); err != nil {
		_ = in.Close()
		return nil, err
	}
	in.isPlain = in.Reader == raw
	return in, nil
}

// Decompress returns the content of raw, which is raw itself unless its magic
// number says otherwise. Call release after any use.
func Decompress(raw *bufio.Reader) (content io.Reader, release func(), err error) {
	start, _ := raw.Peek(4) // the next read meets any error again
	magic, release := string(start), func() {}
	if isSkippable := len(magic) == 4 && magic[0]&0xf0 == 0x50 && magic[1:] == "\x2a\x4d\x18"; isSkippable { // zstd and lz4 both have such frames
		magic = zstdMagic
		if start, _ = raw.Peek(8); len(start) == 8 {
			next := 8 + int(binary.LittleEndian.Uint16(start[4:]))
			if start, _ = raw.Peek(next + 4); string(start[min(next, len(start)):]) == lz4Magic {
				magic = lz4Magic
			}
		}
	}
	switch {
	case strings.HasPrefix(magic, "\x1f\x8b"):
		content, err = gzip.NewReader(raw)
	case strings.HasPrefix(magic, "BZh"):
		content = bzip2.NewReader(raw)
	case magic == zstdMagic:
		var z *zstd.Decoder
		if z, err = zstd.NewReader(raw, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow)); err == nil {
			content, release = z, z.Close
		}
	case magic == xzMagic:
		content, err = xz.NewReader(raw, maxWindow)
	case magic == lz4Magic || magic == legacyLZ4Magic:
		content = lz4.NewReader(raw)
	default:
		content = raw
	}
	return content, release, err
}
