package filereader

import (
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"io"

	dsnet "github.com/dsnet/compress/bzip2"
)

const (
	// blockMagic starts a block, and endMagic ends a stream. Either can lie at any bit of the file.
	blockMagic = 0x314159265359
	endMagic   = 0x177245385090
	magicBits  = 48
	// crcBits is the size of the checksum that follows either magic number.
	crcBits = 32
	// streamHeaderBits is the size of "BZh" and the digit for the block size.
	streamHeaderBits = 32
	// A stream's trailer is endMagic, a checksum, and padding to a whole byte.
	minTrailerBits = magicBits + crcBits
	maxTrailerBits = minTrailerBits + 7
	// maxGapBits is the most that lies between two blocks.
	maxGapBits = maxTrailerBits + streamHeaderBits
	// smallBlock is the most compressed bytes that are not worth the 3.6 MB which the
	// standard library's reader allocates at once.
	smallBlock = 16 << 10
)

// bzip2Blocks finds each block of a bzip2 file by its magic number, and decompresses it
// as a stream of its own, so that a damaged block costs no other (RFC 5655, 10.3).
type bzip2Blocks struct {
	in     *lookahead
	bit    int // where reading goes on, in the first unconsumed byte
	tried  int // how many bytes of a paused stream proved to hold no further magic number
	stream bitWriter
	out    bytes.Buffer
	small  dsnet.Reader // for small blocks, since it allocates only what it needs
}

// bitsAt returns the n bits of b, up to 56, that start at bit number at. Bits past the end are zero.
func bitsAt(b []byte, at, n int) uint64 {
	var word [8]byte
	copy(word[:], b[min(at/8, len(b)):])
	return binary.BigEndian.Uint64(word[:]) << (at % 8) >> (64 - n)
}

// findMagic returns the first bit of b, no earlier than from, at which blockMagic or endMagic starts, or -1.
func findMagic(b []byte, from int) int {
	var recent uint64
	for i := from / 8; i < len(b); i++ {
		recent = recent<<8 | uint64(b[i])
		for shift := 7; shift >= 0; shift-- {
			if v := recent >> shift & (1<<magicBits - 1); v == blockMagic || v == endMagic {
				if at := 8*(i+1) - shift - magicBits; at >= from {
					return at
				}
			}
		}
	}
	return -1
}

// next consumes the input up to the next magic number. It returns the content of that
// block, valid until the next call, or nothing for the bytes between two streams.
func (z *bzip2Blocks) next() ([]byte, error) {
	b := z.in.peekUntilPause(z.tried + 1)
	z.tried = 0
	start := z.bit
	offset := z.in.offset
	if len(b) == 0 {
		return nil, z.in.err
	}
	end := findMagic(b, start+1)
	cut := end < 0
	if cut && z.in.mayGetMore() {
		z.tried = len(b)
		return nil, nil
	}
	if cut {
		end = 8 * len(b)
		if z.in.err == nil {
			end -= magicBits // a magic number may begin in the last bits
		}
	}
	z.in.consume(end / 8)
	z.bit = end % 8

	var err error
	magic, length := bitsAt(b, start, magicBits), end-start
	isTrailer := magic == endMagic && length >= minTrailerBits && length <= maxTrailerBits
	switch {
	case cut && z.in.isAtUnfinishedEnd() && (magic == blockMagic || length <= maxGapBits+magicBits):
		return nil, nil
	case magic == blockMagic && cut:
		err = io.ErrUnexpectedEOF
	case magic == blockMagic:
		if err = z.decompress(b, start, end); err == nil {
			return z.out.Bytes(), nil
		}
	case length > maxGapBits || cut && !isTrailer:
		err = errors.New("no block starts there")
	default: // the bytes between two streams
		return nil, nil
	}
	return nil, damagedBlock{offset, z.in.offset, err}
}

// decompress wraps the block from bit start to bit end of b in a stream of its own, and
// decompresses that into z.out.
func (z *bzip2Blocks) decompress(b []byte, start, end int) error {
	w := &z.stream
	*w = bitWriter{out: append(w.out[:0], "BZh9"...)}
	for at := start; at < end; at += 32 {
		n := min(32, end-at)
		w.write(bitsAt(b, at, n), n)
	}
	w.write(endMagic, magicBits)
	w.write(bitsAt(b, start+magicBits, crcBits), crcBits) // a stream of one block has that block's checksum
	w.write(0, 7)                                         // pads the last byte
	z.out.Reset()
	var content io.Reader = &z.small
	if len(w.out) > smallBlock {
		content = bzip2.NewReader(bytes.NewReader(w.out))
	} else if err := z.small.Reset(bytes.NewReader(w.out)); err != nil {
		return err
	}
	_, err := z.out.ReadFrom(content)
	if err != nil {
		z.small = dsnet.Reader{} // Reset would keep the rest of a damaged block
	}
	return err
}

// bitWriter appends bits to out, the most significant first.
type bitWriter struct {
	out     []byte
	waiting uint64 // its lowest count bits are not in out yet
	count   int
}

// write appends the n bits of v, up to 56. Bits that do not fill a byte yet are held back.
func (w *bitWriter) write(v uint64, n int) {
	w.waiting = w.waiting<<n | v
	for w.count += n; w.count >= 8; w.count -= 8 {
		w.out = append(w.out, byte(w.waiting>>(w.count-8)))
	}
}
