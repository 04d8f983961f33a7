package filereader

import (
	"bytes"
	"errors"
	"fmt"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// resynchronise skips a broken message. If the next one starts where the broken
// one ends, its length was right, and its leading records can still be read.
func (r *Reader) resynchronise(broken []byte, cause error) {
	start := r.in.offset
	r.wasted += int64(len(broken))
	switch {
	case !r.isWary():
		broken = bytes.Clone(broken)
	case errors.Is(cause, ErrChecksum):
		r.in.consume(len(broken) - 1)
	default:
		broken = []byte{}
	}
	found := r.seekMessage(start == 0 && broken == nil)
	skipped := r.in.offset - start
	switch {
	case !found && start == 0 && broken == nil:
		if osfile.IsFault(r.in.err) { // the rest might have shown what it is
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

// seekMessage looks for the next message, as RFC 5655, 10.3 describes. If near
// is set, it gives up where the second message of a file must have begun.
func (r *Reader) seekMessage(near bool) bool {
	r.in.consume(1)
	for len(r.in.ahead(2)) > 0 && (!near || r.in.offset <= ipfix.MaxMessage) {
		at := bytes.Index(r.in.data, versionBytes)
		if at < 0 {
			r.in.consume(max(1, len(r.in.data)-1))
			continue
		}
		r.in.consume(at)
		if message, err := r.frame(true); err == nil && len(message) > ipfix.HeaderLength {
			n := len(message)
			if b := r.in.ahead(n + 2); bytes.HasPrefix(versionBytes, b[n:min(n+2, len(b))]) {
				return !near || r.in.offset <= ipfix.MaxMessage
			}
		}
		r.in.consume(1)
	}
	return false
}
