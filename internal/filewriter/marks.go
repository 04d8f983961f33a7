package filewriter

// An open file has no signature yet. Its marks stand in: for each message, or
// compressed block, the length so far and a MAC of the SHA-256 so far. They go
// into a hidden file before the bytes that they vouch for, so that a recovery
// can tell what the writer wrote from what anyone put there since.

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"io"
	"path/filepath"
	"slices"
	"strings"
)

// CheckpointsSuffix ends the name of a file of marks.
const CheckpointsSuffix = ".marks"

const (
	tagSize  = 16
	markSize = 8 + tagSize
	// maxMarked is more than any block takes, even if it doesn't compress.
	maxMarked = 2 * BlockSize
)

// CheckpointsPath returns where the marks lie of the file that is to become path.
func CheckpointsPath(path string) string {
	stem, _, _ := strings.Cut(filepath.Base(path), ".")
	return filepath.Join(filepath.Dir(path), "."+stem+CheckpointsSuffix)
}

// marker makes the marks of one file.
type marker struct {
	mac  hash.Hash
	name []byte
	sum  []byte
}

func newMarker(path string, secret []byte) *marker {
	return &marker{mac: hmac.New(sha256.New, secret), name: []byte("mark " + filepath.Base(path))}
}

func (m *marker) append(marks []byte, size int64, digest hash.Hash) []byte {
	m.mac.Reset()
	m.mac.Write(m.name)
	m.sum = digest.Sum(m.sum[:0])
	m.mac.Write(m.sum)
	m.sum = m.mac.Sum(m.sum[:0])
	return append(binary.BigEndian.AppendUint64(marks, uint64(size)), m.sum[:tagSize]...)
}

// Authenticated returns the content of an unfinished file that was to become path, as
// far as its marks match. No byte is passed on before its mark is checked.
func Authenticated(content, marks io.Reader, path string, secret []byte) io.Reader {
	return &vouched{content: content, marks: marks, marker: newMarker(path, secret), digest: sha256.New()}
}

type vouched struct {
	content, marks io.Reader
	marker         *marker
	digest         hash.Hash
	size           int64
	buffer, ready  []byte
	err            error
}

func (v *vouched) Read(b []byte) (int, error) {
	if len(v.ready) == 0 && v.err == nil {
		v.ready, v.err = v.next()
		if errors.Is(v.err, io.ErrUnexpectedEOF) {
			v.err = io.EOF
		}
	}
	if len(v.ready) == 0 {
		return 0, v.err
	}
	n := copy(b, v.ready)
	v.ready = v.ready[n:]
	return n, nil
}

func (v *vouched) next() ([]byte, error) {
	var mark [markSize]byte
	if _, err := io.ReadFull(v.marks, mark[:]); err != nil {
		return nil, err
	}
	n := binary.BigEndian.Uint64(mark[:]) - uint64(v.size)
	if n == 0 || n > maxMarked {
		return nil, io.EOF
	}
	v.buffer = slices.Grow(v.buffer[:0], int(n))[:n]
	if _, err := io.ReadFull(v.content, v.buffer); err != nil {
		return nil, err
	}
	v.size += int64(n)
	v.digest.Write(v.buffer)
	if !hmac.Equal(mark[:], v.marker.append(nil, v.size, v.digest)) {
		return nil, io.EOF
	}
	return v.buffer, nil
}
