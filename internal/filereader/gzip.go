package filereader

import (
	"bytes"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
)

const (
	gzipMagic = "\x1f\x8b\x08"
	// SmallMemberField is the extra field of the gzip members that the probe writes, which
	// are known to be small. No byte of such a member is passed on before its checksum is
	// seen. The value is part of the released format.
	SmallMemberField = "FB\x00\x00"
	// maxHeld is the most decompressed bytes of a member that are held back until its checksum is seen.
	maxHeld = 8 << 20
)

// isSmallMember reports whether a gzip member has SmallMemberField as its extra field.
func isSmallMember(member []byte) bool {
	return len(member) >= 16 && string(member[12:16]) == SmallMemberField
}

// gzipBlocks reads a gzip file member by member, so that a damaged member costs no other.
type gzipBlocks struct {
	in          *lookahead
	member      gzip.Reader
	out         bytes.Buffer
	streaming   bool  // the current member is passed on unchecked, being too large, cut short or paused
	start       int64 // the current member's offset in the file
	tried       int   // how many bytes of a paused stream proved to be less than a member
	wastedBytes int64 // bytes that were read for members that proved broken
}

// next returns the content of the next member once its checksum is checked, or the next
// piece of a member that is too large for that. The result is valid until the next call.
func (g *gzipBlocks) next() ([]byte, error) {
	g.out.Reset()
	if g.streaming {
		return g.stream()
	}
	stored := g.in.peekUntilPause(g.tried + 1)
	g.tried = 0
	if len(stored) == 0 {
		return nil, g.in.err
	}
	g.start = g.in.offset
	r := bytes.NewReader(stored)
	err := g.member.Reset(r)
	if err == nil {
		g.member.Multistream(false)
		_, err = g.out.ReadFrom(io.LimitReader(&g.member, maxHeld))
	}
	switch unfinished := g.out.Len() == maxHeld || errors.Is(err, io.ErrUnexpectedEOF); {
	case unfinished && g.out.Len() > 0 && !isSmallMember(stored):
		// Start the member again, this time consuming the input.
		if err = g.member.Reset(g.in); err == nil {
			g.member.Multistream(false)
			g.streaming = true
			return nil, nil
		}
	case unfinished && g.out.Len() < maxHeld && g.in.mayGetMore():
		g.tried = len(stored)
		return nil, nil
	case unfinished && g.out.Len() < maxHeld && g.in.isAtUnfinishedEnd():
		g.in.consume(len(stored))
		return nil, nil
	case unfinished:
		err = io.ErrUnexpectedEOF
	case err == nil:
		g.in.consume(len(stored) - r.Len())
		return g.out.Bytes(), nil
	}
	// False headers can overlap so much that trying each would take time out of all proportion.
	// Once too much is wasted, the search goes on after the bytes that were tried.
	used := len(stored) - r.Len()
	g.wastedBytes += int64(used + g.out.Len())
	if g.wastedBytes > 16*g.in.offset+4*maxHeld {
		g.in.consume(used)
	}
	return nil, g.skip(err)
}

// stream returns the next piece of a member whose checksum is yet to come.
func (g *gzipBlocks) stream() ([]byte, error) {
	g.out.Grow(1 << 18)
	piece := g.out.AvailableBuffer()[:1<<18]
	n, err := g.member.Read(piece) // only one, since the next may wait for a stream
	g.streaming = err == nil
	if err == nil || errors.Is(err, io.EOF) {
		return piece[:n], nil
	}
	return piece[:n], g.skip(err)
}

// skip moves on to where another member may start, and returns the error for the skipped bytes.
func (g *gzipBlocks) skip(cause error) error {
	if g.in.offset == g.start {
		g.in.consume(1)
	}
	for {
		b := g.in.peek(len(gzipMagic))
		if at := bytes.Index(b, []byte(gzipMagic)); at >= 0 {
			g.in.consume(at)
		} else if len(b) < len(gzipMagic) {
			g.in.consume(len(b))
		} else {
			g.in.consume(len(b) - len(gzipMagic) + 1)
			continue
		}
		return damagedBlock{g.start, g.in.offset, cause}
	}
}
