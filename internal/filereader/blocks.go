package filereader

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
)

// maxStoredBlock is how many compressed bytes are buffered, so that a block of up to that
// size can be checked before it is passed on, or searched again after damage.
const maxStoredBlock = 2 << 20

// damagedBlock is the error for compressed bytes that were skipped. Reading can go on after it.
type damagedBlock struct {
	from, to int64 // in the stored file
	cause    error
}

func (g damagedBlock) Error() string {
	return fmt.Sprintf("compressed bytes %d to %d are damaged: %v", g.from, g.to, g.cause)
}

// blockReader is an io.Reader of the blocks that next returns. Decompressors hand out a
// block's bytes before they have checked it, so next returns whole, checked blocks. An
// error of next is returned once, and then next is called again.
type blockReader struct {
	next func() ([]byte, error)
	data []byte // what is left of the current block
	err  error  // follows data
}

func (b *blockReader) Read(p []byte) (int, error) {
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
func Decompress(in io.Reader) io.Reader { return DecompressStream(in, nil) }

// DecompressStream is Decompress for the bytes of a Stream, whose IsPaused method is given. That may be nil.
func DecompressStream(in io.Reader, isPaused func() bool) io.Reader {
	r := bufio.NewReaderSize(in, 16)
	start, _ := r.Peek(16) // the next read meets any error again
	return decompressAs(start, r, isPaused)
}

// compression is how a file is stored.
type compression uint8

const (
	uncompressed compression = iota
	gzipped
	bzipped
)

// compressionOf tells the compression by a file's first 16 bytes. Each format also has a second sign, in case its
// magic number is what is damaged. An intact magic number outranks every second sign, since the other formats have
// checksums, times and ids where those signs lie.
func compressionOf(start []byte) compression {
	const ipfixMagic = "\x00\x0a" // the version
	switch {
	case bytes.HasPrefix(start, []byte(ipfixMagic)):
		return uncompressed
	case bytes.HasPrefix(start, []byte(gzipMagic)):
		return gzipped
	case bytes.HasPrefix(start, []byte("BZh")), bitsAt(start, 32, magicBits) == blockMagic:
		return bzipped
	case isSmallMember(start):
		return gzipped
	}
	return uncompressed
}

// decompressAs decompresses in by the format that start, the first 16 bytes of the file,
// shows. in may begin anywhere in that file.
func decompressAs(start []byte, in io.Reader, isPaused func() bool) io.Reader {
	stored := &lookahead{in: in, size: maxStoredBlock, isPaused: isPaused}
	switch compressionOf(start) {
	case gzipped:
		members := &gzipBlocks{in: stored}
		return &blockReader{next: members.next}
	case bzipped:
		blocks := &bzip2Blocks{in: stored}
		return &blockReader{next: blocks.next}
	}
	return in
}
