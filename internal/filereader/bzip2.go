package filereader

import (
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"io"

	frugal "github.com/dsnet/compress/bzip2"
)

// The marks that start a block and end a stream. They have 48 bits, and can lie
// at any bit of the file.
const (
	blockMagic = 0x314159265359
	endMagic   = 0x177245385090
	magicBits  = 48
	// maxFraming is the bits of an end mark, its checksum, padding and the next header.
	maxFraming = magicBits + 32 + 7 + 32
	// smallBlock is not worth the 3.6 MB that the standard library's reader starts with.
	smallBlock = 16 << 10
)

// bzip2Blocks finds each block of a bzip2 file by its mark, and decompresses it
// as a stream of its own, so that a damaged block costs no other (RFC 5655, 10.3).
type bzip2Blocks struct {
	in     *window
	bit    int // where reading goes on, in the window's first byte
	stream bitWriter
	out    bytes.Buffer
	small  frugal.Reader
}

// bitsAt returns n bits, up to 56, with zeros for those past the end.
func bitsAt(b []byte, at, n int) uint64 {
	var word [8]byte
	copy(word[:], b[min(at/8, len(b)):])
	return binary.BigEndian.Uint64(word[:]) << (at % 8) >> (64 - n)
}

// findMark returns the first bit from from on at which a mark starts, or -1.
func findMark(b []byte, from int) int {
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

func (z *bzip2Blocks) next() ([]byte, error) {
	b, start, offset := z.in.ahead(lookahead), z.bit, z.in.offset
	if len(b) == 0 {
		return nil, z.in.err
	}
	end := findMark(b, start+1)
	cut := end < 0
	if cut {
		end = 8 * len(b)
		if z.in.err == nil {
			end -= magicBits // a mark may begin there
		}
	}
	z.in.consume(end / 8)
	z.bit = end % 8

	var err error
	switch mark := bitsAt(b, start, magicBits); {
	case mark == blockMagic && cut:
		err = io.ErrUnexpectedEOF
	case mark == blockMagic:
		if err = z.decompress(b, start, end); err == nil {
			return z.out.Bytes(), nil
		}
	case end-start > maxFraming || cut && (mark != endMagic || end-start > maxFraming-32 || end-start < magicBits+32):
		err = errors.New("no block starts there")
	default: // the bytes between two streams
		return nil, nil
	}
	return nil, gap{offset, z.in.offset, err}
}

func (z *bzip2Blocks) decompress(b []byte, start, end int) error {
	w := &z.stream
	*w = bitWriter{out: append(w.out[:0], "BZh9"...)}
	for at := start; at < end; at += 32 {
		n := min(32, end-at)
		w.write(bitsAt(b, at, n), n)
	}
	w.write(endMagic, magicBits)
	w.write(bitsAt(b, start+magicBits, 32), 32) // a stream of one block has that block's checksum
	w.write(0, 7)
	z.out.Reset()
	var content io.Reader = &z.small
	if len(w.out) > smallBlock {
		content = bzip2.NewReader(bytes.NewReader(w.out))
	} else if err := z.small.Reset(bytes.NewReader(w.out)); err != nil {
		return err
	}
	_, err := z.out.ReadFrom(content)
	if err != nil {
		z.small = frugal.Reader{} // Reset would keep the rest of a damaged block
	}
	return err
}

type bitWriter struct {
	out     []byte
	waiting uint64
	count   int
}

func (w *bitWriter) write(v uint64, n int) {
	for w.waiting, w.count = w.waiting<<n|v, w.count+n; w.count >= 8; w.count -= 8 {
		w.out = append(w.out, byte(w.waiting>>(w.count-8)))
	}
}
