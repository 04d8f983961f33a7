// Package filewriter stores IPFIX messages as files (RFC 5655) and signs them.
package filewriter

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"hash"
	"os"

	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
)

const (
	// BlockSize is the most message bytes that are written, and compressed, at once.
	BlockSize = 256 << 10
	// writeBehind is how much is written before the disk is told to start on it,
	// so that a sync never has much left to do.
	writeBehind = 1 << 20
)

// extent is a length of a file, and what the file holds up to there.
type extent struct {
	size   int64
	marked int64 // the length of its marks
	digest hash.Cloner
	flows  flow.Tally
}

func (e extent) clone() extent {
	e.digest, _ = e.digest.Clone() // SHA-256 can always be cloned
	return e
}

// File is a file that is being written, under a temporary name. It always
// holds whole messages: what the disk refuses is taken back and counted as
// lost, and writing can go on. One goroutine owns it.
type File struct {
	disk       osfile.Disk
	path       string
	stream     *os.File    // a pipe or device, where nothing can be taken back,
	part       osfile.File // or else the temporary file
	marks      osfile.File // nil for none
	marker     *marker
	compressor compressor

	block           []byte
	ends            []int // where the block gets marks, besides at its end
	newMarks        []byte
	pending, lost   flow.Tally
	written, synced extent
	started         int64 // the disk has been told to start up to here
	gone            error
}

// Path returns the name that the file has once it is sealed.
func (f *File) Path() string { return f.path }

// IsStream reports whether the file is a pipe or a device.
func (f *File) IsStream() bool { return f.stream != nil }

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
	if f.marks != nil && f.compressor.format == None && len(f.block) > 0 {
		f.ends = append(f.ends, len(f.block))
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
	next := f.written.clone()
	stored, err := f.compressor.pack(f.block)
	if err == nil && f.gone == nil {
		f.extend(&next, stored)
		err = f.store(stored)
	}
	flows := f.pending
	f.block, f.ends, f.pending = f.block[:0], f.ends[:0], flow.Tally{}
	if err != nil || f.gone != nil {
		f.lost.Add(flows)
		return f.takeBack(err)
	}
	f.written = next
	f.written.flows.Add(flows)
	if file, ok := f.part.(*os.File); ok && next.size-f.started >= writeBehind {
		_ = unix.SyncFileRange(int(file.Fd()), f.started, next.size-f.started, unix.SYNC_FILE_RANGE_WRITE) // only a hint
		f.started = next.size
	}
	return nil
}

// extend adds a block to e, and makes its marks.
func (f *File) extend(e *extent, stored []byte) {
	f.ends, f.newMarks = append(f.ends, len(stored)), f.newMarks[:0]
	start := 0
	for _, end := range f.ends {
		e.digest.Write(stored[start:end])
		e.size, start = e.size+int64(end-start), end
		if f.marks != nil {
			f.newMarks = f.marker.append(f.newMarks, e.size, e.digest)
		}
	}
	e.marked += int64(len(f.newMarks))
}

func (f *File) store(block []byte) (err error) {
	if f.stream != nil {
		_, err = f.stream.Write(block)
		return err
	}
	if f.marks != nil {
		_, err = f.marks.WriteAt(f.newMarks, f.written.marked)
	}
	if err == nil {
		_, err = f.part.WriteAt(block, f.written.size)
	}
	return err
}

// Sync flushes, and waits for the disk. If the disk fails, nobody can tell which
// part of the data since the last Sync it has, so all of that counts as lost.
func (f *File) Sync() error {
	if f.stream != nil {
		return f.Flush()
	}
	placeErr := f.keepInPlace()
	flushErr := cmp.Or(f.Flush(), placeErr)
	if f.gone != nil || f.synced.size == f.written.size {
		return flushErr
	}
	err := f.part.Sync()
	if err == nil && f.marks != nil {
		err = f.marks.Sync()
	}
	if err != nil {
		f.lost.Add(f.written.flows.Minus(f.synced.flows))
		f.written, f.started = f.synced.clone(), f.synced.size
		return f.takeBack(err)
	}
	f.synced = f.written.clone()
	return flushErr
}

func (f *File) takeBack(cause error) error {
	if f.gone != nil {
		return f.gone
	}
	if f.part != nil {
		_ = f.part.Truncate(f.written.size) // Finish tries again
	}
	return fmt.Errorf("write %s: %w", f.path, osfile.Cause(cause))
}

// Finish syncs and closes the file. After an error it is still open.
func (f *File) Finish() (*Finished, error) {
	if err := f.Sync(); err != nil {
		return nil, err
	}
	done := &Finished{Disk: f.disk, Path: f.path, Size: f.written.size, Digest: [sha256.Size]byte(f.written.digest.Sum(nil))}
	if f.marks != nil {
		done.marks = CheckpointsPath(f.path)
	}
	if f.part != nil {
		if info, err := f.part.Stat(); err != nil || info.Size() != f.written.size {
			if err := cmp.Or(f.part.Truncate(f.written.size), f.part.Sync()); err != nil {
				return nil, f.takeBack(err)
			}
		}
		done.Part = f.part.Name()
	}
	f.Abandon()
	return done, nil
}
