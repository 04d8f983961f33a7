package filewriter

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"os"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
)

// Mode is the permissions of flow files and all that lies beside them. Flows tell who
// talked to whom, so other users get no access.
const Mode = 0o640

// Options say how a file is written.
type Options struct {
	Disk        osfile.Disk // nil for the host's file system
	Compression Compression
	// Overwrite lets Create go on although the file or its signature exists.
	// They are not replaced before Finished.Seal.
	Overwrite bool
	// MayStream lets the path be a pipe, a device or "-". It is only for a path that the user has given: under
	// a name that the probe makes up, anyone may have put a link to a pipe.
	MayStream bool
	// Inputs are the paths that the command reads. Create refuses them, even with Overwrite.
	Inputs []string
	// Secret, unless it is nil, is the key of the checkpoints by which a recovery
	// authenticates what was written. An empty secret gives checkpoints too.
	Secret []byte
}

// Create starts the file that will be called path, under a temporary name beside it. With
// Options.MayStream, it opens a pipe or a device instead, or standard output for "-". The
// caller ends the File with Finish, Abandon or Discard.
func Create(path string, o Options) (*File, error) {
	f := &File{disk: osfile.OrSystem(o.Disk), path: path, compressor: compressor{format: o.Compression}}
	f.written.digest = sha256.New().(hash.Cloner)
	f.synced = f.written.clone()
	err := osfile.ProtectInputs(o.Inputs, path, path+filereader.SignatureSuffix, path+filereader.TokenSuffix)
	if err != nil {
		return nil, err
	}
	switch info, statErr := os.Stat(path); {
	case o.MayStream && path == "-":
		f.stream = os.Stdout
	case o.MayStream && osfile.IsStream(path):
		f.stream, err = os.OpenFile(path, os.O_WRONLY, 0)
	case statErr == nil && info.IsDir():
		err = errors.New("it is a directory")
	case !o.Overwrite && osfile.Exists(path):
		err = errors.New("it exists (--force overwrites it)")
	case !o.Overwrite && osfile.Exists(path+filereader.SignatureSuffix):
		err = errors.New("its signature exists (--force overwrites it)")
	default:
		err = f.createPart(o.Secret)
	}
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", path, osfile.Cause(err))
	}
	return f, nil
}

// IsTaken reports whether anything has the name of a file or of its signature, so that Create would need Overwrite.
func IsTaken(path string) bool {
	return osfile.Exists(path) || osfile.Exists(path+filereader.SignatureSuffix)
}

// createPart creates the temporary file and, unless secret is nil, the file of its checkpoints.
func (f *File) createPart(secret []byte) (err error) {
	f.part, err = osfile.CreatePart(f.disk, f.path, Mode)
	if err != nil || secret == nil {
		return err
	}
	f.checkpointer = newCheckpointer(f.path, secret)
	if f.checkpoints, err = f.createCheckpoints(); err != nil {
		f.Discard()
	}
	return err
}

// createCheckpoints creates an empty file for the checkpoints. What has the name is
// deleted and not truncated, since it may be a link to any other file.
func (f *File) createCheckpoints() (osfile.File, error) {
	if err := osfile.Delete(f.disk, CheckpointsPath(f.path)); err != nil {
		return nil, err
	}
	return f.disk.Open(CheckpointsPath(f.path), os.O_RDWR|os.O_CREATE|os.O_EXCL, Mode)
}

// Abandon closes the file without flushing it, and leaves it and its checkpoints on disk
// for a recovery. It returns the temporary name, or the path of a stream.
func (f *File) Abandon() string {
	if f.stream != nil {
		_ = f.stream.Close() // each write has returned its own error
		return f.path
	}
	_ = f.part.Close() // what counts as stored is synced
	if f.checkpoints != nil {
		_ = f.checkpoints.Close()
	}
	return f.part.Name()
}

// Discard closes and removes a file that will not be sealed. If that fails, a temporary file is left.
func (f *File) Discard() {
	part := f.Abandon()
	if f.stream == nil && f.disk.Remove(part) == nil && f.checkpoints != nil {
		_ = f.disk.Remove(f.checkpoints.Name())
	}
}
