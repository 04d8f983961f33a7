// Package filewriter stores IPFIX messages as files (RFC 5655) and signs them.
package filewriter

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"os"

	"golang.org/x/sys/unix"

	"flowprobe/internal/filereader"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
)

const (
	// Mode keeps flow files, which tell who talked to whom, from other users.
	Mode = 0o640
	// BlockSize is the most message bytes that are written, and compressed, at once.
	BlockSize = 256 << 10
	// writeBehind is how much is written before the disk is told to start on it,
	// so that a sync never has much left to do.
	writeBehind = 4 << 20
)

// mark is a length of a file, and what the file holds up to there.
type mark struct {
	size   int64
	digest hash.Cloner
	flows  flow.Tally
}

func (m mark) clone() mark {
	m.digest, _ = m.digest.Clone() // SHA-256 can always be cloned
	return m
}

// File is a file that is being written, under a temporary name. It always
// holds whole messages: what the disk refuses is taken back and counted as
// lost, and writing can go on. One goroutine owns it.
type File struct {
	path       string
	file       *os.File
	stream     bool // a pipe or device, where nothing can be taken back
	compressor compressor

	block           []byte
	pending, lost   flow.Tally
	written, synced mark
	started         int64 // the disk has been told to start up to here
}

// Create starts the file that will be called path. Unless overwrite is set,
// that name and its signature's must be free.
func Create(path string, compression Compression, overwrite bool) (*File, error) {
	f := &File{path: path, stream: osfile.IsStream(path), compressor: compressor{format: compression}}
	f.written.digest = sha256.New().(hash.Cloner)
	f.synced = f.written.clone()
	var err error
	if f.file, err = Open(path, overwrite); err != nil {
		return nil, err
	}
	return f, nil
}

// Open opens a stream, or creates a temporary file that can become path.
func Open(path string, overwrite bool) (f *os.File, err error) {
	switch info, statErr := os.Stat(path); {
	case path == "-":
		f = os.Stdout
	case osfile.IsStream(path):
		f, err = os.OpenFile(path, os.O_WRONLY, 0)
	case statErr == nil && info.IsDir():
		err = errors.New("it is a folder")
	case !overwrite && osfile.Exists(path):
		err = errors.New("it exists (--force overwrites it)")
	case !overwrite && osfile.Exists(path+filereader.SignatureSuffix):
		err = errors.New("its signature exists (--force overwrites it)")
	default:
		f, err = osfile.CreatePart(path, Mode)
	}
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", path, osfile.Cause(err))
	}
	return f, nil
}

// Path returns the name that the file has once it is sealed.
func (f *File) Path() string { return f.path }

// IsStream reports whether the file is a pipe or a device.
func (f *File) IsStream() bool { return f.stream }

// Size returns the bytes stored, and those that wait, uncompressed, for Flush.
func (f *File) Size() (stored, waiting int64) { return f.written.size, int64(len(f.block)) }

// Flows returns the flows that the file holds, and those that it failed to.
func (f *File) Flows() (written, lost flow.Tally) { return f.written.flows, f.lost }

// Synced returns the flows that are safe on disk.
func (f *File) Synced() flow.Tally { return f.synced.flows }

// Write adds a message that holds flows. An error is about earlier messages.
func (f *File) Write(message []byte, flows flow.Tally) (err error) {
	if len(f.block)+len(message) > BlockSize {
		err = f.Flush()
	}
	f.block = append(f.block, message...)
	f.pending.Add(flows)
	return err
}

// Flush hands the waiting messages to the kernel as one block: all or none.
func (f *File) Flush() error {
	if len(f.block) == 0 {
		return nil
	}
	stored, err := f.compressor.pack(f.block)
	if err == nil && f.stream {
		_, err = f.file.Write(stored)
	} else if err == nil {
		_, err = f.file.WriteAt(stored, f.written.size)
	}
	flows := f.pending
	f.block, f.pending = f.block[:0], flow.Tally{}
	if err != nil {
		f.lost.Add(flows)
		return f.takeBack(err)
	}
	f.written.digest.Write(stored)
	f.written.size += int64(len(stored))
	f.written.flows.Add(flows)
	if n := f.written.size - f.started; n >= writeBehind && !f.stream {
		_ = unix.SyncFileRange(int(f.file.Fd()), f.started, n, unix.SYNC_FILE_RANGE_WRITE) // only a hint
		f.started += n
	}
	return nil
}

// Sync flushes, and waits for the disk. If the disk fails, nobody can tell which
// part of the data since the last Sync it has, so all of that counts as lost.
func (f *File) Sync() error {
	flushErr := f.Flush()
	if f.stream || f.synced.size == f.written.size {
		return flushErr
	}
	if err := f.file.Sync(); err != nil {
		f.lost.Add(f.written.flows.Minus(f.synced.flows))
		f.written, f.started = f.synced.clone(), f.synced.size
		return f.takeBack(err)
	}
	f.synced = f.written.clone()
	return flushErr
}

func (f *File) takeBack(cause error) error {
	_ = f.file.Truncate(f.written.size) // Finish tries again
	return fmt.Errorf("write %s: %w", f.path, osfile.Cause(cause))
}

// Finish syncs and closes the file. After an error it is still open.
func (f *File) Finish() (*Finished, error) {
	if err := f.Sync(); err != nil {
		return nil, err
	}
	done := &Finished{Path: f.path, Digest: [sha256.Size]byte(f.written.digest.Sum(nil))}
	if !f.stream {
		if info, err := f.file.Stat(); err != nil || info.Size() != f.written.size {
			if err := errors.Join(f.file.Truncate(f.written.size), f.file.Sync()); err != nil {
				return nil, f.takeBack(err)
			}
		}
		done.Part = f.file.Name()
	}
	_ = f.file.Close() // it is synced
	return done, nil
}

// Abandon closes the file, and returns the temporary name that it keeps.
func (f *File) Abandon() string {
	_ = f.file.Close()
	return f.file.Name()
}

// Discard removes a file that will not be sealed.
func (f *File) Discard() {
	if part := f.Abandon(); !f.stream {
		_ = os.Remove(part) // at worst a temporary file is left
	}
}
