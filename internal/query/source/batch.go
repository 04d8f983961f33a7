package source

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// maxDamageLines is how much damage is logged one by one.
const maxDamageLines = 100

// Batch is the files of one command. It logs their damage.
type Batch struct {
	*Source
	// Described are the names in the files' type records, once Columns has read them.
	Described []string
	// Anchors, if there are any, refuse each file that they don't verify.
	Anchors []*x509.Certificate
	Files   []string // to be read

	listing            filereader.Listing
	refusals, failures error
	gaps               error             // in the chains of the verified files
	digests            map[string]string // of the files, as they were verified
	damages            int
	copies             []*os.File // of pipes
}

// Read reads every file that can be read. It stops only if onRecord fails.
func (b *Batch) Read(onRecord RecordFunc) error {
	b.OnRecord = onRecord
	b.OnDamage = func(path string, err error) {
		b.damages++
		if b.damages <= maxDamageLines {
			slog.Warn("damaged input", "file", path, "error", err)
		}
	}
	b.failures = errors.Join(b.refusals, b.gaps)
	for _, path := range b.Files {
		err := b.readFile(path)
		if errors.Is(err, fs.ErrNotExist) && b.listing.Found(path) && !osfile.Exists(path) {
			slog.Warn("a file was moved or deleted before its turn came", "file", path)
			continue
		}
		if errors.Is(err, ErrStopped) {
			return errors.Join(b.failures, err)
		}
		b.failures = errors.Join(b.failures, err)
	}
	return b.failures
}

// Failures returns those of the files that Read came to, without what stopped it.
func (b *Batch) Failures() error { return b.failures }

// readFile opens what was found in a folder only if it is a regular file.
func (b *Batch) readFile(path string) error {
	verified, isVerified := b.digests[path]
	if !isVerified && !b.listing.Found(path) {
		return b.Source.Read(path)
	}
	return readError(path, osfile.With(osfile.System{}, path, func(f osfile.File) error {
		in, digest := osfile.Counting(f, &b.BytesRead), sha256.New()
		if !isVerified {
			return b.ReadContent(path, in)
		}
		if err := b.ReadContent(path, io.TeeReader(in, digest)); err != nil {
			return err
		}
		if _, err := io.Copy(digest, in); err != nil || hex.EncodeToString(digest.Sum(nil)) == verified {
			return err
		}
		return errors.New("it changed after it was verified, so its records are not to be trusted")
	}))
}

// Damaged reports whether Read has met damage, and logs how much it left unsaid.
func (b *Batch) Damaged() bool {
	if b.damages > maxDamageLines {
		slog.Warn("more damage was not logged", "count", b.damages-maxDamageLines)
	}
	return b.damages > 0
}

// Close deletes what Columns has copied.
func (b *Batch) Close() {
	for _, f := range b.copies {
		_ = f.Close() // it has no name any more
	}
}

// Until makes onRecord fail once ctx has ended.
func Until(ctx context.Context, onRecord RecordFunc) RecordFunc {
	return func(r *ipfix.Record, viewOf view.Lazy) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return onRecord(r, viewOf)
	}
}
