package filereader

import (
	"bytes"
	"errors"
	"fmt"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// resynchronise skips the broken message at the front, and reports the damage. broken is
// what peekMessage returned. If the next message starts where the broken one ends, its
// length was right, and its leading records can still be read. A file that has no message
// near its start ends the reading with ErrNotIPFIX.
func (r *Reader) resynchronise(broken []byte, cause error) {
	start := r.in.offset
	r.wastedBytes += int64(len(broken))
	switch {
	case !r.isOverBudget():
		broken = bytes.Clone(broken) // the search may overwrite the buffer
	case errors.Is(cause, ErrChecksum):
		r.in.consume(len(broken) - 1) // trust the length, and do not search inside the message
	default:
		broken = []byte{} // nothing is recovered from it; nil would say that there was no header
	}
	startsWithoutHeader := start == 0 && broken == nil
	found := r.seekMessage(startsWithoutHeader)
	skipped := r.in.offset - start
	switch {
	case !found && r.in.isAtUnfinishedEnd() && (errors.Is(cause, ErrCut) || start+skipped < ipfix.HeaderLength):
		return
	case !found && startsWithoutHeader:
		if osfile.IsFault(r.in.err) { // the unread part might have been IPFIX
			r.Stop(r.in.err)
		} else {
			r.Stop(fmt.Errorf("%w: %w", ErrNotIPFIX, cause))
		}
		return
	case found && errors.Is(cause, ErrCut):
		cause = errors.New("a message claims more bytes than there are")
	case skipped == int64(len(broken)) && !errors.Is(cause, ErrChecksum) && !r.needsChecksums() && !r.WholeOnly:
		skipped -= int64(r.Session.DecodeCut(broken))
	}
	r.report(start, skipped, cause)
}

// seekMessage consumes at least one byte, and then all up to the next plausible message
// (RFC 5655, 10.3). It reports whether there is one. With nearStart, it gives up where the
// second message of a file must have begun.
func (r *Reader) seekMessage(nearStart bool) bool {
	r.in.consume(1)
	for len(r.in.peek(2)) > 0 && (!nearStart || r.in.offset <= ipfix.MaxMessage) {
		at := bytes.Index(r.in.data, versionBytes)
		if at < 0 {
			r.in.consume(max(1, len(r.in.data)-1))
			continue
		}
		r.in.consume(at)
		if message, err := r.peekMessage(true); err == nil && len(message) > ipfix.HeaderLength {
			// It must be followed by the start of another message, or by the end of the input.
			n := len(message)
			if b := r.in.peek(n + 2); bytes.HasPrefix(versionBytes, b[n:min(n+2, len(b))]) {
				return !nearStart || r.in.offset <= ipfix.MaxMessage
			}
		}
		r.in.consume(1)
	}
	return false
}
