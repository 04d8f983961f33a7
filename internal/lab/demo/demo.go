// Package demo has the capture that `probe demo` meters. The capture is embedded instead of generated, because linking
// the library that builds its frames would cost every start of the probe 20 ms and 9 MB.
package demo

import (
	"bytes"
	"compress/gzip"
	_ "embed" // for the capture
	"encoding/binary"
	"io"
	"time"
)

//go:generate go test . -update
//go:embed demo.pcapng.gz
var stored []byte

// Capture returns a pcapng file with a few seconds of assorted traffic that begins at start.
func Capture(start time.Time) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(stored))
	if err != nil {
		return nil, err
	}
	file, err := io.ReadAll(r)
	const (
		packetBlock = 6 // the type of an Enhanced Packet Block; the rest are offsets in it
		lengthAt    = 4
		timeHighAt  = 12
		timeLowAt   = 16
	)
	le := binary.LittleEndian
	for b := file; err == nil && len(b) > 0; b = b[le.Uint32(b[lengthAt:]):] {
		if le.Uint32(b) == packetBlock {
			// The stored times are microseconds from 0, so they fit the low word.
			at := uint64(start.UnixMicro()) + uint64(le.Uint32(b[timeLowAt:]))
			le.PutUint32(b[timeHighAt:], uint32(at>>32))
			le.PutUint32(b[timeLowAt:], uint32(at))
		}
	}
	return file, err
}
