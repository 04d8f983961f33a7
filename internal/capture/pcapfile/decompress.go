package pcapfile

import (
	"bufio"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
	"github.com/pierrec/lz4/v4"

	"flowprobe/internal/host/osfile"
)

// maxWindow limits a decompressor's window, and so its memory. It is what the zstd program itself
// accepts by default, and twice what xz -9 needs.
const maxWindow = 128 << 20

// The magic numbers of compressed files.
const (
	gzipMagic      = "\x1f\x8b"
	bzip2Magic     = "BZh"
	zstdMagic      = "\x28\xb5\x2f\xfd"
	xzMagic        = "\xfd7zX"
	lz4Magic       = "\x04\x22\x4d\x18"
	legacyLZ4Magic = "\x02\x21\x4c\x18"
)

// input is a file, perhaps behind a decompressor.
type input struct {
	io.Reader
	file    *os.File
	release func() // frees the decompressor
	isPlain bool   // there is no decompressor
}

func (in *input) Close() error {
	in.release()
	if in.file == os.Stdin {
		return nil
	}
	return in.file.Close()
}

// openStream returns the decompressed content of a path, and adds the bytes that it reads from the
// file to bytesRead. An error in opening is returned by the first read. Anything but a regular file
// is opened in the stream's goroutine, since opening a pipe may block.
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
	// A read of a whole chunk is larger than this buffer, and so bypasses it.
	raw := bufio.NewReaderSize(osfile.Counting(in.file, bytesRead), 32<<10)
	if in.Reader, in.release, err = Decompress(raw); err != nil {
		_ = in.Close()
		return nil, err
	}
	in.isPlain = in.Reader == raw
	return in, nil
}

// Decompress returns a reader of raw's decompressed content, or raw itself if it does not start
// with the magic number of gzip, bzip2, zstd, xz or lz4. The caller calls release when it is done
// with the content. release is never nil.
func Decompress(raw *bufio.Reader) (content io.Reader, release func(), err error) {
	release = func() {}
	magic, err := findMagic(raw)
	switch {
	case err != nil:
	case strings.HasPrefix(magic, gzipMagic):
		content, err = gzip.NewReader(raw)
	case strings.HasPrefix(magic, bzip2Magic):
		content = bzip2.NewReader(raw)
	case magic == zstdMagic:
		var z *zstd.Decoder
		z, err = zstd.NewReader(raw, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err == nil {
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

// findMagic returns the four bytes that tell raw's compression, or as many as there are, and leaves
// them unread. Both zstd and lz4 files may start with skippable frames of any size, which it
// consumes. Unless an lz4 frame follows those, it returns zstdMagic.
func findMagic(raw *bufio.Reader) (string, error) {
	for hasSkipped := false; ; hasSkipped = true {
		start, _ := raw.Peek(4) // the next read meets any error again
		magic := string(start)
		switch {
		case len(magic) == 4 && magic[0]&0xf0 == 0x50 && magic[1:] == "\x2a\x4d\x18":
			if err := skipFrame(raw); err != nil {
				return "", fmt.Errorf("read a skippable frame of zstd or lz4: %w", err)
			}
		case hasSkipped && magic != lz4Magic && magic != legacyLZ4Magic:
			return zstdMagic, nil
		default:
			return magic, nil
		}
	}
}

// skipFrame consumes a skippable frame: a magic number, a length, and that many bytes.
func skipFrame(raw io.Reader) error {
	var header [8]byte
	_, err := io.ReadFull(raw, header[:])
	if err == nil {
		_, err = io.CopyN(io.Discard, raw, int64(binary.LittleEndian.Uint32(header[4:])))
	}
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
