// Package filewriter stores IPFIX messages as files (RFC 5655) and signs them.
package filewriter

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"flowprobe/internal/cms"
	"flowprobe/internal/osfile"
)

const (
	// SignatureSuffix is added to a file's name to name its signature.
	SignatureSuffix = ".p7s"
	// Mode keeps flow files, which tell who talked to whom, from other users.
	Mode = 0o640

	bufferSize = 256 << 10
)

// Options say how a file is stored.
type Options struct {
	Identity  *cms.Identity // nil leaves it unsigned
	Overwrite bool
}

// File is a file that is being written. It has a temporary name until Seal.
// One goroutine owns it.
type File struct {
	path    string
	options Options
	file    *os.File
	direct  bool // to a pipe or device, which has no name to change
	digest  hash.Hash
	buffer  *bufio.Writer
}

// IsStream reports whether path is standard output, a pipe or a device.
func IsStream(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0
}

// Create starts the file that will be called path.
func Create(path string, options Options) (*File, error) {
	f := &File{path: path, options: options, direct: IsStream(path), digest: sha256.New()}
	var err error
	if f.file, err = f.open(); err != nil {
		return nil, fmt.Errorf("create %s: %w", path, osfile.Cause(err))
	}
	var out io.Writer = f.file
	if options.Identity != nil {
		out = io.MultiWriter(f.digest, f.file)
	}
	f.buffer = bufio.NewWriterSize(out, bufferSize)
	return f, nil
}

func (f *File) open() (*os.File, error) {
	info, err := os.Stat(f.path)
	switch {
	case f.direct && f.options.Identity != nil:
		return nil, errors.New("a stream has no place for a signature (add --no-sign)")
	case f.path == "-":
		return os.Stdout, nil
	case f.direct:
		return os.OpenFile(f.path, os.O_WRONLY, 0)
	case err == nil && info.IsDir():
		return nil, errors.New("it is a folder")
	case !f.options.Overwrite && osfile.Exists(f.path):
		return nil, errors.New("it exists (--force overwrites it)")
	case !f.options.Overwrite && osfile.Exists(f.path+SignatureSuffix):
		return nil, errors.New("its signature exists (--force overwrites it)")
	}
	return osfile.CreatePart(f.path, Mode)
}

// Path returns the name that the file has once it is sealed.
func (f *File) Path() string { return f.path }

// Write adds a message. After an error, every later call fails too.
func (f *File) Write(message []byte) error {
	_, err := f.buffer.Write(message)
	return f.failure(err)
}

// Flush hands what is buffered to the kernel.
func (f *File) Flush() error { return f.failure(f.buffer.Flush()) }

func (f *File) failure(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("write %s: %w", f.path, osfile.Cause(err))
}

// Seal syncs the file, signs it and gives it its name. The signature is in
// place first, so a file under its final name never lacks one.
func (f *File) Seal() error {
	err := f.buffer.Flush()
	if err == nil && !f.direct {
		err = f.file.Sync()
	}
	if err = errors.Join(err, f.file.Close()); f.direct {
		return f.failure(err)
	}
	if err == nil {
		err = f.publish()
	}
	if err != nil {
		return fmt.Errorf("write %s: %w (what was written is in %s)", f.path, osfile.Cause(err), f.file.Name())
	}
	return nil
}

func (f *File) publish() error {
	if f.options.Overwrite {
		for _, old := range []string{f.path, f.path + SignatureSuffix} {
			if err := os.Remove(old); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	} else if osfile.Exists(f.path) {
		return fs.ErrExist
	}
	if id := f.options.Identity; id != nil {
		signature, err := cms.Sign(id, [sha256.Size]byte(f.digest.Sum(nil)), time.Now())
		if err != nil {
			return err
		}
		if err := osfile.Write(f.path+SignatureSuffix, signature, Mode, false); err != nil {
			return err
		}
	}
	if err := osfile.Rename(f.file.Name(), f.path, false); err != nil {
		return err
	}
	return osfile.SyncDir(filepath.Dir(f.path))
}

// Discard removes a file that will not be sealed.
func (f *File) Discard() {
	_ = f.file.Close()
	if !f.direct {
		_ = os.Remove(f.file.Name()) // at worst a temporary file is left
	}
}
