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

// Mode keeps flow files, which tell who talked to whom, from other users.
const Mode = 0o640

// Options say how a file is written.
type Options struct {
	Disk        osfile.Disk // nil for the host's
	Compression Compression
	// Overwrite lets the file's name, and its signature's, be taken.
	Overwrite bool
	// Inputs are never overwritten.
	Inputs []string
	// Secret, if there is one, marks what is written, for a recovery to trust.
	Secret []byte
}

// Create starts the file that will be called path, or opens that pipe or device.
func Create(path string, o Options) (*File, error) {
	f := &File{disk: osfile.OrSystem(o.Disk), path: path, compressor: compressor{format: o.Compression}}
	f.written.digest = sha256.New().(hash.Cloner)
	f.synced = f.written.clone()
	err := osfile.ProtectInputs(o.Inputs, path, path+filereader.SignatureSuffix, path+filereader.TokenSuffix)
	if err != nil {
		return nil, err
	}
	switch info, statErr := os.Stat(path); {
	case path == "-":
		f.stream = os.Stdout
	case osfile.IsStream(path):
		f.stream, err = os.OpenFile(path, os.O_WRONLY, 0)
	case statErr == nil && info.IsDir():
		err = errors.New("it is a folder")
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

func (f *File) createPart(secret []byte) (err error) {
	f.part, err = osfile.CreatePart(f.disk, f.path, Mode)
	if err != nil || secret == nil {
		return err
	}
	f.marker = newMarker(f.path, secret)
	if f.marks, err = f.createMarks(); err != nil {
		f.Discard()
	}
	return err
}

func (f *File) createMarks() (osfile.File, error) {
	if err := osfile.Delete(f.disk, CheckpointsPath(f.path)); err != nil {
		return nil, err
	}
	return f.disk.Open(CheckpointsPath(f.path), os.O_RDWR|os.O_CREATE|os.O_EXCL, Mode)
}

// Abandon closes the file, and returns the temporary name that it keeps.
func (f *File) Abandon() string {
	if f.stream != nil {
		_ = f.stream.Close() // each write has told its own error
		return f.path
	}
	_ = f.part.Close() // what counts as stored is synced
	if f.marks != nil {
		_ = f.marks.Close()
	}
	return f.part.Name()
}

// Discard removes a file that will not be sealed. At worst a temporary file is left.
func (f *File) Discard() {
	part := f.Abandon()
	if f.stream == nil && f.disk.Remove(part) == nil && f.marks != nil {
		_ = f.disk.Remove(f.marks.Name())
	}
}
