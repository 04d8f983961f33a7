// Package filewriter stores IPFIX messages as files (RFC 5655) and signs them. Create
// returns a File under a temporary name, File.Finish turns it into a Finished, and that
// gets its signature and then its final name.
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

// extent is the start of a file, up to some length, and what is known of it.
type extent struct {
	size            int64
	checkpointsSize int64       // the length of the file of checkpoints
	digest          hash.Cloner // SHA-256 of the stored bytes
	flows           flow.Tally
}

func (e extent) clone() extent {
	e.digest, _ = e.digest.Clone() // SHA-256 can always be cloned
	return e
}

// File is a flow file that is being written, under a temporary name. It always holds
// whole messages: a block that the disk refuses is cut off again, its flows count as lost,
// and writing can go on. One goroutine owns it, and ends it with Finish, Abandon or Discard.
type File struct {
	disk osfile.Disk
	path string
	// Exactly one of stream and part is set.
	stream       *os.File    // a pipe or device, where nothing can be cut off again
	part         osfile.File // the temporary file
	checkpoints  osfile.File // nil if there are none
	checkpointer *checkpointer
	compressor   compressor

	block []byte // the messages that wait for Flush
	// messageEnds are the offsets in block that get a checkpoint, besides its end. A
	// compressed block can only be authenticated as a whole, so it has none.
	messageEnds    []int
	newCheckpoints []byte     // of the block that is being flushed
	pending        flow.Tally // the flows in block
	lost           flow.Tally

	written         extent // what the kernel has taken
	synced          extent // what is known to be on disk
	writeBehindFrom int64  // the disk has been told to start on the bytes before this offset
	gone            error  // wraps ErrGone once the file is beyond restoring; otherwise nil
}

// Path returns the name that the file has once it is sealed.
func (f *File) Path() string { return f.path }

// IsStream reports whether the file is a pipe or a device.
func (f *File) IsStream() bool { return f.stream != nil }

// Size returns the bytes that are stored, and the uncompressed bytes that wait for Flush.
func (f *File) Size() (stored, waiting int64) { return f.written.size, int64(len(f.block)) }

// Flows returns the flows that are stored, and the flows that were lost. Flows that
// wait for Flush are in neither.
func (f *File) Flows() (written, lost flow.Tally) { return f.written.flows, f.lost }

// Synced returns the flows that are safe on disk.
func (f *File) Synced() flow.Tally { return f.synced.flows }

// Write copies a message into the current block; flows counts the flows in it. If the
// message does not fit, the block is flushed first. An error comes from that flush: it is
// about earlier messages, and this one is accepted all the same.
func (f *File) Write(message []byte, flows flow.Tally) (err error) {
	if len(f.block)+len(message) > BlockSize {
		err = f.Flush()
	}
	if f.checkpoints != nil && f.compressor.format == None && len(f.block) > 0 {
		f.messageEnds = append(f.messageEnds, len(f.block))
	}
	f.block = append(f.block, message...)
	f.pending.Add(flows)
	return err
}

// Flush hands the waiting messages to the kernel as one block. After an error, none of
// them is in the file, and their flows count as lost.
func (f *File) Flush() error {
	if len(f.block) == 0 {
		return nil
	}
	next := f.written.clone()
	stored, err := f.compressor.compress(f.block)
	if err == nil && f.gone == nil {
		f.extend(&next, stored)
		err = f.store(stored)
	}
	flows := f.pending
	f.block = f.block[:0]
	f.messageEnds = f.messageEnds[:0]
	f.pending = flow.Tally{}
	if err != nil || f.gone != nil {
		f.lost.Add(flows)
		return f.rollBack(err)
	}
	f.written = next
	f.written.flows.Add(flows)
	unstarted := next.size - f.writeBehindFrom
	if file, ok := f.part.(*os.File); ok && unstarted >= writeBehind {
		_ = unix.SyncFileRange(int(file.Fd()), f.writeBehindFrom, unstarted, unix.SYNC_FILE_RANGE_WRITE) // only a hint
		f.writeBehindFrom = next.size
	}
	return nil
}

// extend grows e by a block as it is stored, and puts the block's checkpoints into f.newCheckpoints.
func (f *File) extend(e *extent, stored []byte) {
	f.messageEnds = append(f.messageEnds, len(stored))
	f.newCheckpoints = f.newCheckpoints[:0]
	start := 0
	for _, end := range f.messageEnds {
		e.digest.Write(stored[start:end])
		e.size += int64(end - start)
		start = end
		if f.checkpoints != nil {
			f.newCheckpoints = f.checkpointer.append(f.newCheckpoints, e.size, e.digest)
		}
	}
	e.checkpointsSize += int64(len(f.newCheckpoints))
}

// store writes f.newCheckpoints, and then the block that they authenticate.
func (f *File) store(block []byte) (err error) {
	if f.stream != nil {
		_, err = f.stream.Write(block)
		return err
	}
	if f.checkpoints != nil {
		_, err = f.checkpoints.WriteAt(f.newCheckpoints, f.written.checkpointsSize)
	}
	if err == nil {
		_, err = f.part.WriteAt(block, f.written.size)
	}
	return err
}

// Sync flushes, and waits for the disk. If the disk fails, nobody can tell which part of
// the data since the last Sync it has, so all of that is cut off and counts as lost. Sync
// also restores a file that someone has moved or removed, or else fails with ErrGone.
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
	if err == nil && f.checkpoints != nil {
		err = f.checkpoints.Sync()
	}
	if err != nil {
		f.lost.Add(f.written.flows.Minus(f.synced.flows))
		f.written = f.synced.clone()
		f.writeBehindFrom = f.synced.size
		return f.rollBack(err)
	}
	f.synced = f.written.clone()
	return flushErr
}

// rollBack cuts off what a failed write has left after f.written, and returns the error for the caller.
func (f *File) rollBack(cause error) error {
	if f.gone != nil {
		return f.gone
	}
	if f.part != nil {
		_ = f.part.Truncate(f.written.size) // Finish tries again
	}
	return fmt.Errorf("write %s: %w", f.path, osfile.Cause(cause))
}

// Finish syncs and closes the file, and returns it for sealing. After an error the file
// is still open, and Finish can be called again.
func (f *File) Finish() (*Finished, error) {
	if err := f.Sync(); err != nil {
		return nil, err
	}
	finished := &Finished{Disk: f.disk, Path: f.path, Size: f.written.size}
	finished.Digest = [sha256.Size]byte(f.written.digest.Sum(nil))
	if f.checkpoints != nil {
		finished.checkpointsPath = CheckpointsPath(f.path)
	}
	if f.part != nil {
		// A rollBack that failed has left bytes behind.
		if info, err := f.part.Stat(); err != nil || info.Size() != f.written.size {
			if err := cmp.Or(f.part.Truncate(f.written.size), f.part.Sync()); err != nil {
				return nil, f.rollBack(err)
			}
		}
		finished.Part = f.part.Name()
	}
	f.Abandon()
	return finished, nil
}
