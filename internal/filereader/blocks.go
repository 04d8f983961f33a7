package filereader

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
)

// lookahead is the most compressed bytes of a block that can be read twice.
const lookahead = 2 << 20

// gap is an error after which reading can go on, with some bytes missing.
type gap struct {
	from, to int64 // in the stored file
	cause    error
}

func (g gap) Error() string {
	return fmt.Sprintf("compressed bytes %d to %d are damaged: %v", g.from, g.to, g.cause)
}

// blocks is a Reader of what next returns. Decompressors hand out a block's
// bytes before they have checked it, so next returns whole blocks.
type blocks struct {
	next func() ([]byte, error)
	data []byte
	err  error
}

func (b *blocks) Read(p []byte) (int, error) {
	for len(b.data) == 0 {
		if err := b.err; err != nil {
			b.err = nil
			return 0, err
		}
		b.data, b.err = b.next()
	}
	n := copy(p, b.data)
	b.data = b.data[n:]
	return n, nil
}

// Decompress returns the content of a stream that may be compressed
// (RFC 5655, 10.2). Where a block is damaged, Read fails once, and then goes on
// with the next.
func Decompress(in io.Reader) io.Reader {
	r := bufio.NewReaderSize(in, 16)
	start, _ := r.Peek(16) // the next read meets any error again
	return decompressAs(start, r)
}

// decompressAs goes by a file's start. Each format has a second sign there, in
// case its magic number is what is damaged.
func decompressAs(start []byte, in io.Reader) io.Reader {
	switch {
	case bytes.HasPrefix(start, []byte(gzipMagic)) || isMarked(start):
		return &blocks{next: (&gzipBlocks{in: newWindow(in, lookahead)}).next}
	case bytes.HasPrefix(start, []byte("BZh")) || bitsAt(start, 32, magicBits) == blockMagic:
		return &blocks{next: (&bzip2Blocks{in: newWindow(in, lookahead)}).next}
	}
	return in
}
