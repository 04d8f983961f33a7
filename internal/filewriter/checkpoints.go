package filewriter

// An open file has no signature yet, and its checkpoints stand in for one. There is a
// checkpoint for each message, or for each block of a compressed file: the file's length
// so far, in 8 bytes, and a MAC of its name and its SHA-256 so far. The checkpoints go
// into a hidden file before the bytes that they authenticate, so that a recovery can tell
// what the writer wrote from what anyone has put there since.
//
// The format is released, so the file's suffix and the MAC's input keep the word "mark".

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

// CheckpointsSuffix ends the name of a file of checkpoints.
const CheckpointsSuffix = ".marks"

const (
	macSize        = 16
	checkpointSize = 8 + macSize
	// maxCheckpointStep is the most bytes between two checkpoints. It is more than any
	// block takes, even if it does not compress, and bounds what a forged checkpoint makes a reader allocate.
	maxCheckpointStep = 2 * BlockSize
)

// CheckpointsPath returns the path of the checkpoints of the file that is to become path.
func CheckpointsPath(path string) string {
	stem, _, _ := strings.Cut(filepath.Base(path), ".")
	return filepath.Join(filepath.Dir(path), "."+stem+CheckpointsSuffix)
}

// checkpointer makes the checkpoints of one file.
type checkpointer struct {
	mac  hash.Hash
	name []byte // starts the MAC's input
	sum  []byte // scratch space
}

func newCheckpointer(path string, secret []byte) *checkpointer {
	return &checkpointer{mac: hmac.New(sha256.New, secret), name: []byte("mark " + filepath.Base(path))}
}

// append appends the checkpoint for a file that has size bytes so far, all of which were written to digest.
func (c *checkpointer) append(checkpoints []byte, size int64, digest hash.Hash) []byte {
	c.mac.Reset()
	c.mac.Write(c.name)
	c.sum = digest.Sum(c.sum[:0])
	c.mac.Write(c.sum)
	c.sum = c.mac.Sum(c.sum[:0])
	return append(binary.BigEndian.AppendUint64(checkpoints, uint64(size)), c.sum[:macSize]...)
}

// Authenticated returns a reader of the content of an unfinished file that was to become
// path. It passes on no byte before its checkpoint is checked under secret, and ends with
// io.EOF at the first checkpoint that is missing, incomplete or wrong.
func Authenticated(content, checkpoints io.Reader, path string, secret []byte) io.Reader {
	return &authenticReader{
		content:      content,
		checkpoints:  checkpoints,
		checkpointer: newCheckpointer(path, secret),
		digest:       sha256.New(),
	}
}

type authenticReader struct {
	content, checkpoints io.Reader
	checkpointer         *checkpointer
	digest               hash.Hash // of the content so far
	size                 int64     // of the content so far
	buffer               []byte
	ready                []byte // the part of buffer that is authentic and not yet passed on
	err                  error  // what Read returns once ready is empty
}

func (r *authenticReader) Read(b []byte) (int, error) {
	if len(r.ready) == 0 && r.err == nil {
		r.ready, r.err = r.next()
		if errors.Is(r.err, io.ErrUnexpectedEOF) {
			r.err = io.EOF
		}
	}
	if len(r.ready) == 0 {
		return 0, r.err
	}
	n := copy(b, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}

// next reads one checkpoint, and returns the content up to it if the checkpoint is right.
func (r *authenticReader) next() ([]byte, error) {
	var checkpoint [checkpointSize]byte
	if _, err := io.ReadFull(r.checkpoints, checkpoint[:]); err != nil {
		return nil, err
	}
	n := binary.BigEndian.Uint64(checkpoint[:]) - uint64(r.size)
	if n == 0 || n > maxCheckpointStep {
		return nil, io.EOF
	}
	r.buffer = slices.Grow(r.buffer[:0], int(n))[:n]
	if _, err := io.ReadFull(r.content, r.buffer); err != nil {
		return nil, err
	}
	r.size += int64(n)
	r.digest.Write(r.buffer)
	if !hmac.Equal(checkpoint[:], r.checkpointer.append(nil, r.size, r.digest)) {
		return nil, io.EOF
	}
	return r.buffer, nil
}
