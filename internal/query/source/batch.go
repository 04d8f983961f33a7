package source

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// maxDamageLines is how much damage is logged one by one.
const maxDamageLines = 100

// Batch is the files of one command. It logs their damage.
type Batch struct {
	*Source
	Files []string

	damages int
	copies  []*os.File // of pipes
}

// Read reads every file that can be read. It stops only if onRecord fails.
func (b *Batch) Read(onRecord RecordFunc) (failures error) {
	b.OnRecord = onRecord
	b.OnDamage = func(path string, err error) {
		b.damages++
		if b.damages <= maxDamageLines {
			slog.Warn("damaged input", "file", path, "error", err)
		}
	}
	for _, path := range b.Files {
		err := b.Source.Read(path)
		failures = errors.Join(failures, err)
		if errors.Is(err, ErrStopped) {
			break
		}
	}
	return failures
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
