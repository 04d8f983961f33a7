// Package demo has the capture that `probe demo` meters. It is stored, because
// the library that builds its frames would cost every start 20 ms and 9 MB.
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

// Capture returns a few seconds of assorted traffic as a pcapng file.
func Capture(start time.Time) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(stored))
	if err != nil {
		return nil, err
	}
	file, err := io.ReadAll(r)
	const packetBlock = 6
	le := binary.LittleEndian
	for b := file; err == nil && len(b) > 0; b = b[le.Uint32(b[4:]):] {
		if le.Uint32(b) == packetBlock { // its microseconds count from 0
			at := uint64(start.UnixMicro()) + uint64(le.Uint32(b[16:]))
			le.PutUint32(b[12:], uint32(at>>32))
			le.PutUint32(b[16:], uint32(at))
		}
	}
	return file, err
}
