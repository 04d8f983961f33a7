package pcapfile

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"io"
	"os"
	"sync/atomic"

	"flowprobe/internal/host/osfile"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
	"github.com/pierrec/lz4/v4"
)

// maxWindow is what the zstd program itself accepts by default, and twice what xz -9 needs.
const maxWindow = 128 << 20

// input is a file, perhaps behind a decompressor.
type input struct {
	io.Reader
	file    *os.File
	release func()
	isPlain bool
}

func (in *input) Close() error {
	if in.release != nil {
		in.release()
	}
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
	magic, _ := raw.Peek(4) // the next read meets any error again
	in.Reader = raw
	switch {
	case bytes.HasPrefix(magic, []byte{0x1f, 0x8b}):
		in.Reader, err = gzip.NewReader(raw)
	case bytes.HasPrefix(magic, []byte("BZh")):
		in.Reader = bzip2.NewReader(raw)
	case bytes.Equal(magic, []byte{0x28, 0xb5, 0x2f, 0xfd}),
		len(magic) == 4 && magic[0]&0xf0 == 0x50 && string(magic[1:]) == "\x2a\x4d\x18": // a skippable frame, from pzstd
		var z *zstd.Decoder
		if z, err = zstd.NewReader(raw, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow)); err == nil {
			in.Reader, in.release = z, z.Close
		}
	case string(magic) == "\xfd7zX":
		in.Reader, err = xz.NewReader(raw, maxWindow)
	case string(magic) == "\x04\x22\x4d\x18", string(magic) == "\x02\x21\x4c\x18": // the second is the legacy format
		in.Reader = lz4.NewReader(raw)
	default:
		in.isPlain = true
	}
	if err != nil {
		_ = in.Close()
		return nil, err
	}
	return in, nil
}
