package filereader

import (
	"bytes"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
)

const (
	gzipMagic = "\x1f\x8b\x08"
	// BlockMark is the extra field of a gzip member that is known to be small.
	// No byte of such a member is passed on before its checksum is seen.
	BlockMark = "FB\x00\x00"
	// maxHeld is the most of any other member that is held back.
	maxHeld = 8 << 20
)

func isMarked(member []byte) bool { return len(member) >= 16 && string(member[12:16]) == BlockMark }

// gzipBlocks reads a gzip file member by member.
type gzipBlocks struct {
	in        *window
	z         gzip.Reader
	out       bytes.Buffer
	streaming bool  // the member is too large to hold
	start     int64 // of the member
	wasted    int64 // bytes that were read for members that proved broken
}

func (g *gzipBlocks) next() ([]byte, error) {
	g.out.Reset()
	if g.streaming {
		return g.stream()
	}
	stored := g.in.ahead(lookahead)
	if len(stored) == 0 {
		return nil, g.in.err
	}
	g.start = g.in.offset
	r := bytes.NewReader(stored)
	err := g.z.Reset(r)
	if err == nil {
		g.z.Multistream(false)
		_, err = g.out.ReadFrom(io.LimitReader(&g.z, maxHeld))
	}
	switch unfinished := g.out.Len() == maxHeld || errors.Is(err, io.ErrUnexpectedEOF); {
	case unfinished && g.out.Len() > 0 && !isMarked(stored):
		if err = g.z.Reset(g.in); err == nil {
			g.z.Multistream(false)
			g.streaming = true
			return nil, nil
		}
	case unfinished:
		err = io.ErrUnexpectedEOF
	case err == nil:
		g.in.consume(len(stored) - r.Len())
		return g.out.Bytes(), nil
	}
	// False headers can overlap so much that trying each would take time out of all proportion.
	used := len(stored) - r.Len()
	g.wasted += int64(used + g.out.Len())
	if g.wasted > 16*g.in.offset+4*maxHeld {
		g.in.consume(used)
	}
	return nil, g.skip(err)
}

func (g *gzipBlocks) stream() ([]byte, error) {
	n, err := g.out.ReadFrom(io.LimitReader(&g.z, 1<<18))
	g.streaming = n > 0 && err == nil
	if err != nil {
		err = g.skip(err)
	}
	return g.out.Bytes(), err
}

// skip moves on to where another member may start.
func (g *gzipBlocks) skip(cause error) error {
	if g.in.offset == g.start {
		g.in.consume(1)
	}
	for {
		b := g.in.ahead(len(gzipMagic))
		if at := bytes.Index(b, []byte(gzipMagic)); at >= 0 {
			g.in.consume(at)
		} else if len(b) < len(gzipMagic) {
			g.in.consume(len(b))
		} else {
			g.in.consume(len(b) - len(gzipMagic) + 1)
			continue
		}
		return gap{g.start, g.in.offset, cause}
	}
}
