package archive

// A file of the chain is sealed in four steps, each of which is on disk before the next: its
// content, the journal, its signature together with its final name, the state file.

import (
	"context"
	"encoding/hex"
	"errors"
	"log/slog"
	"path/filepath"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// FinishFunc adds a file's own counts to tail, writes it as the last message, and closes
// the file. It may run under the Archive's lock, so it must call no method of the Archive.
type FinishFunc func(tail manifest.Tail) (*filewriter.Finished, error)

// Finish has finish end f, and makes a chained file the chain's last. size is what the
// file will take, for retention; the files that the tail declares deleted stay until
// Seal. After an error the file is still open, and has no place in the chain.
func (a *Archive) Finish(f *File, size int64, finish FinishFunc) error {
	if f.isChained {
		a.mu.Lock()
		defer a.mu.Unlock()
	}
	return a.finish(f, size, func(tail manifest.Tail) (*filewriter.Finished, error) {
		finished, err := finish(tail)
		written, _ := f.Flows()
		f.records = written.Records
		return finished, err
	})
}

// finish is Finish for any file. If the file is chained, the caller holds a.mu.
func (a *Archive) finish(f *File, size int64, finish FinishFunc) (err error) {
	if !f.isChained {
		f.finished, err = finish(manifest.Tail{})
		return err
	}
	if err := a.sealPending(); err != nil {
		return err
	}
	finalPath := f.path
	tail := manifest.Tail{LossUnknown: a.state.LossUnknown, Quarantined: a.state.Quarantined}
	if f.Head.ChainInTail {
		finalPath = a.renamed(f.path, f.Head.Session.Transport, a.state.Last.Position+1)
		size += a.signatureRoom()
		tail.Chain = a.nextPlace(filepath.Base(finalPath))
		tail.CollectingSince = wholeSeconds(a.openedAt)
	}
	a.planRetention(size)
	tail.Retention = a.state.Retention
	tail.SealedAt = wholeSeconds(a.ages.now())
	if f.finished, err = finish(tail); err != nil {
		return err
	}
	f.finished.Path = finalPath
	f.stateBefore = a.state
	a.state.advance(hex.EncodeToString(f.finished.Digest[:]))
	if f.File == nil { // the archive's own files report nothing of this run
		a.state.ThisRun = f.stateBefore.ThisRun
	}
	delete(a.openFiles, f.number())
	a.pending = f
	return nil
}

func wholeSeconds(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }

// renamed returns a path for the collector's file at path, with the given prefix and number.
// If anything has that name, or its signature's, the time in the name moves on until both are free.
func (a *Archive) renamed(path, prefix string, number uint64) string {
	suffix := filewriter.CompressionOf(path).Suffix()
	for start := manifest.StartOf(filepath.Base(path)); ; start = start.Add(time.Second) {
		if free := a.path(manifest.Name(prefix, start, number) + suffix); !filewriter.IsTaken(free) {
			return free
		}
	}
}

// Seal gives a finished file its final name, logs it, and returns its path. It also signs a
// chained file, and deletes the files that are beyond retention. After an error it can be
// called again, unless the error is filewriter.ErrGone: then someone has taken the file away.
func (a *Archive) Seal(f *File) (path string, err error) {
	if f.isChained {
		a.mu.Lock()
		defer a.mu.Unlock()
	}
	err = a.seal(f)
	return f.finished.Path, err
}

// seal is Seal for any file. If the file is chained, the caller holds a.mu.
func (a *Archive) seal(f *File) error {
	if !f.isChained {
		return a.sealUnchained(f)
	}
	if f == a.pending { // otherwise a later file has needed it sealed
		if err := a.sealPending(); err != nil {
			return err
		}
	}
	return f.gone
}

// sealPending takes a.pending, if there is one, through the steps of sealing, each of which
// can be repeated. After an error the file stays pending. If someone has removed the file,
// the chain goes on without it, and that is an error only for the file's own Seal.
func (a *Archive) sealPending() error {
	f := a.pending
	if f == nil {
		return nil
	}
	steps := []func() error{
		a.recreate,
		func() error { return a.freeNamesForSealing(f.finished) },
		a.writeJournal,
		// From here on a recovery finds the file by its digest, so no crash loses the records or seals them twice.
		func() error { return a.clearOriginal(f) },
		func() error { return a.sign(f.finished) },
		f.finished.Publish,
		a.writeStateFile,
	}
	for _, step := range steps {
		if err := step(); errors.Is(err, filewriter.ErrGone) {
			a.dropPending(err)
			return nil
		} else if err != nil {
			return err
		}
	}
	a.pending = nil
	a.announce(f, slog.String("chain", a.state.ChainID), slog.String("link", a.state.Last.String()))
	a.addToIndex(f.finished)
	a.prune(a.keptFrom())
	a.takeReserve()
	return nil
}

// sign signs f, unless it has its final name and its signature already. A power cut can
// leave the name without the signature, since they go to the disk together.
func (a *Archive) sign(f *filewriter.Finished) error {
	if f.Part == "" && osfile.Exists(f.Path+filereader.SignatureSuffix) {
		return nil
	}
	return f.Sign(a.cfg.Signer())
}

// dropPending takes a.pending out of the chain again, since someone has removed it.
func (a *Archive) dropPending(cause error) {
	f := a.pending
	a.pending = nil
	f.gone = cause
	a.state = f.stateBefore
	if f.File == nil { // no owner counts its records as lost
		a.state.LossUnknown = true
	}
	_ = a.writeJournal() // if it fails, sealing the next file writes it
}

// sealUnchained seals a collector's unsigned file. It needs a.mu only for a recovered file.
func (a *Archive) sealUnchained(f *File) error {
	if err := a.recreateDirectory(); err != nil {
		return err
	}
	// A recovered file keeps its name, by which a later start knows the original for its remains.
	isRecovered := f.original != nil
	if !isRecovered && f.finished.Part != "" {
		prefix, number := manifest.ParseName(filepath.Base(f.path))
		f.finished.Path = a.renamed(f.path, prefix, number)
	}
	if err := f.finished.Seal(nil, isRecovered); err != nil {
		return err
	}
	a.announce(f)
	a.addUnchained(f.finished, isRecovered)
	return a.clearOriginal(f)
}

// clearOriginal removes the leftover that f was recovered from, if there is one.
func (a *Archive) clearOriginal(f *File) error {
	if f.original == nil {
		return nil
	}
	if err := a.clear(f.original, f.finished.Location()); err != nil {
		return err
	}
	f.original = nil
	return nil
}

// announce logs that f is sealed, with its place in the chain, and passes it on for its
// time-stamp token and for shipping. `probe verify --links` reads these log lines.
func (a *Archive) announce(f *File, place ...slog.Attr) {
	attrs := []slog.Attr{slog.String("file", f.finished.Path)}
	if session := f.Head.Session; session != nil {
		attrs = append(attrs, slog.String("from", session.Exporter.String()),
			slog.Uint64("records", f.records), slog.Bool("signed", f.isChained))
	}
	slog.LogAttrs(context.Background(), slog.LevelInfo, "sealed", append(attrs, place...)...)
	if f.isChained {
		a.cfg.Stamper.Add(f.finished.Path, f.finished.Digest[:])
	}
	a.cfg.Shipper.Add(f.finished.Path)
}

// sealCopy writes content into f, which is named, and seals it. amend completes the tail.
// After an error, f.finished tells whether the file has been written.
func (a *Archive) sealCopy(f *File, content *recoverable, amend func(*manifest.Tail)) error {
	f.records = content.records
	err := a.finish(f, content.size+tailRoom, func(tail manifest.Tail) (*filewriter.Finished, error) {
		amend(&tail)
		return content.writeFile(a.disk, f.path, &f.Head, tail)
	})
	if err != nil {
		return err
	}
	return a.seal(f)
}

// tailRoom is the size that retention assumes for the head and the tail of a file that the archive writes by itself.
const tailRoom = 1 << 10

// sealEmptyFile seals a file that has only a head and a tail, which amend completes. A
// collector's has no exporter, and names a transport that gives it the right prefix.
func (a *Archive) sealEmptyFile(start time.Time, amend func(*manifest.Tail)) error {
	f := &File{Head: a.cfg.Head, isChained: a.hasChain}
	if !a.hasChain {
		f.Head.Session = &manifest.Session{Transport: "udp"}
		f.path = a.newPath("udp", start)
		return a.sealCopy(f, emptyContent(start), amend)
	}
	if a.cfg.Collector {
		f.Head.Session = &manifest.Session{Transport: "tls"}
	}
	if err := a.sealPending(); err != nil {
		return err
	}
	if err := a.nameChained(f, start); err != nil {
		return err
	}
	return a.sealCopy(f, emptyContent(start), amend)
}

// ReportLoss seals a collector's file without flows, which reports records that an earlier
// run has lost. Nothing authenticates the count, so a signed file says only that their number is unknown.
func (a *Archive) ReportLoss(records uint64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.sealEmptyFile(a.ages.now(), func(tail *manifest.Tail) {
		if a.hasChain {
			tail.LossUnknown = true
		} else {
			tail.Recovered = true
			tail.LostRecords = records
		}
	})
}
