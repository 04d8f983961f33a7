package archive

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"flowprobe/internal/filereader"
)

// Retain deletes the oldest files of the chain that are beyond the limits, with
// room for one more of the given size. It returns the first position that it
// has not deleted, for that file to state under its signature.
func (a *Archive) Retain(room int64) uint64 {
	if a.cfg.KeepFor == 0 && a.cfg.KeepSize == 0 {
		return a.state.RetainedFrom
	}
	expired := a.beyondLimits(room)
	next := a.state
	next.RetainedFrom = max(next.RetainedFrom, 1)
	if len(expired) > 0 {
		next.RetainedFrom = max(next.RetainedFrom, expired[len(expired)-1].position+1)
		_ = a.saveState(next) // on a full disk, deleting comes first
	}
	a.state = next
	for _, f := range expired {
		for _, path := range []string{a.path(f.name), a.path(f.name) + filereader.SignatureSuffix} {
			if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				slog.Warn("retention cannot delete a file", "error", err)
			}
		}
		slog.Info("deleted by retention", "file", a.path(f.name))
	}
	return a.state.RetainedFrom
}

// beyondLimits goes by when files were written, not by the times in them.
func (a *Archive) beyondLimits(room int64) (expired []sealedFile) {
	files, _ := a.list() // what cannot be listed stays
	total, sizes, ages := room, make([]int64, len(files)), make([]time.Duration, len(files))
	for i, f := range files {
		for _, suffix := range []string{filereader.SignatureSuffix, ""} {
			if info, err := os.Stat(a.path(f.name) + suffix); err == nil {
				sizes[i], ages[i] = sizes[i]+info.Size(), time.Since(info.ModTime())
			}
		}
		total += sizes[i]
	}
	for i, f := range files {
		if (a.cfg.KeepSize == 0 || total <= a.cfg.KeepSize) && (a.cfg.KeepFor == 0 || ages[i] <= a.cfg.KeepFor) {
			break
		}
		total -= sizes[i]
		if chain := a.chainOf(f.name); chain != nil && chain.ID == a.state.Chain {
			expired = append(expired, f)
		}
	}
	return expired
}
