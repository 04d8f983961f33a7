package archive

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// takeStock goes through the sorted names of the directory at the start. It notes the
// unfinished files and the highest number, and removes what a crash has left that is of no use.
func (a *Archive) takeStock(names []string) {
	neededCheckpoints := map[string]bool{}
	var waiting []string
	for _, l := range a.leftovers(names) {
		neededCheckpoints[filewriter.CheckpointsPath(l.path)] = true
		if l.isChained && !a.hasChain {
			waiting = append(waiting, l.parts[0])
		} else if a.pending == nil || a.pending.original == nil || a.pending.original.path != l.path {
			a.unfinished[l.path] = true
		}
	}
	if waiting != nil {
		slog.Warn("unfinished files of the chain wait for a start that signs; `probe convert` can read them meanwhile",
			"files", len(waiting), "first", waiting[0])
	}
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		_, number := manifest.ParseName(cmp.Or(final, name))
		a.lastNumber = max(a.lastNumber, number%unchainedFrom)
		isStale := a.isCheckpoints(name) && !neededCheckpoints[a.path(name)]
		if isStale || a.isAuxiliaryPart(name) || a.isOrphan(name, names) {
			_ = a.disk.Remove(a.path(name)) // a stale file that stays does no harm
		}
	}
}

// isCheckpoints reports whether name is that of the checkpoints of one of the archive's files.
func (a *Archive) isCheckpoints(name string) bool {
	prefix, _, _ := strings.Cut(name, "-")
	prefix, isHidden := strings.CutPrefix(prefix, ".")
	return isHidden && a.isOwnPrefix(prefix) && strings.HasSuffix(name, filewriter.CheckpointsSuffix)
}

// isAuxiliaryPart reports whether name is a temporary name of a bookkeeping file, or of the
// signature or the token of one of the archive's files.
func (a *Archive) isAuxiliaryPart(name string) bool {
	final, _ := osfile.FinalName(name)
	if owner, hasOwner := filereader.Owner(final); hasOwner {
		prefix, _ := manifest.ParseName(owner)
		return a.isOwnPrefix(prefix)
	}
	return slices.Contains([]string{stateFileName, journalName, indexName, osfile.ReserveName}, final)
}

// isOrphan reports whether name is the signature or the token of a chained file that
// retention has deleted, or whose sealing a crash cut short and this key cannot complete.
func (a *Archive) isOrphan(name string, names []string) bool {
	owner, hasOwner := filereader.Owner(name)
	position := a.positionIn(owner)
	if _, isPresent := slices.BinarySearch(names, owner); !hasOwner || position == 0 || isPresent {
		return false
	}
	return position < a.keptFrom() || position == a.firstPosition && len(a.unfinished) > 0
}

func (a *Archive) setUnfinished(path string, isUnfinished bool) {
	a.dirMu.Lock()
	defer a.dirMu.Unlock()
	if isUnfinished {
		a.unfinished[path] = true
	} else {
		delete(a.unfinished, path)
	}
}

// recover seals or quarantines the unfinished files that nobody writes to any more, and
// reports the counters that earlier runs left in the journal. What fails stays for the next call.
func (a *Archive) recover() error {
	if err := a.sealPending(); err != nil {
		return err
	}
	a.dirMu.Lock()
	unfinished := maps.Clone(a.unfinished)
	a.dirMu.Unlock()
	if len(unfinished) > 0 {
		if err := a.recoverFiles(unfinished); err != nil {
			return err
		}
	}
	// If no recovered file has taken the counters, a file without records reports them.
	if unreported := a.state.EarlierRuns; unreported != nil && !a.cfg.Collector {
		return a.sealEmptyFile(unreported.Start, a.markRecovered(0))
	}
	return nil
}

// recoverFiles recovers the leftovers that were to get the given paths.
func (a *Archive) recoverFiles(paths map[string]bool) error {
	names, err := a.disk.List(a.cfg.Dir)
	if err != nil {
		return fmt.Errorf("read %s: %w", a.cfg.Dir, err)
	}
	leftovers := slices.DeleteFunc(a.leftovers(names), func(l *leftover) bool { return !paths[l.path] })
	isRemains := func(l *leftover) bool { return osfile.Exists(l.path) }
	openFiles := len(slices.DeleteFunc(slices.Clone(leftovers), isRemains))
	var errs []error
	for _, l := range leftovers {
		// A meter's crash leaves one open file, at the chain's next position.
		mayBeFromCrash := a.cfg.Collector || openFiles == 1 && l.number == a.state.Last.Position+1
		err := a.recoverLeftover(l, mayBeFromCrash)
		if isHandedOver := a.pending != nil && a.pending.path == l.path; err != nil && !isHandedOver {
			delete(paths, l.path)
		}
		errs = append(errs, err)
	}
	for path := range paths { // also those that someone has removed
		a.setUnfinished(path, false)
		if prefix, number := manifest.ParseName(filepath.Base(path)); prefix == openPrefix {
			delete(a.openFiles, number)
		}
	}
	return errors.Join(errs...)
}

// recoverLeftover seals a copy of l. Of a chained file, that is the part which the key
// authenticates, and only if the chain is waiting for it; otherwise l is quarantined.
func (a *Archive) recoverLeftover(l *leftover, mayBeFromCrash bool) error {
	if err := a.sealPending(); err != nil {
		return err
	}
	if isSealedPlace := !l.isChained || !a.cfg.Collector && l.number <= a.state.Last.Position; isSealedPlace {
		if osfile.Exists(l.path) { // l is what remains of a file that has been recovered
			slog.Warn("an unfinished file has the name of a sealed one, and is cleared away", "file", l.parts[0])
			return a.clear(l, l.path)
		}
	}
	content, err := a.recoverablePart(l)
	if err != nil {
		return err
	}
	f := &File{Head: content.head, path: l.path, isChained: l.isChained, original: l}
	switch {
	case !l.isChained:
		f.Head.Checkpointed = false
		if a.hasChain && f.Head.Session != nil && f.Head.Session.ExporterCertificate != nil {
			slog.Warn("a recovered file stays unsigned, since this key has not vouched for it", "file", l.path)
		}
	case !a.isAwaited(l, &f.Head):
		return a.refuse(l, content, mayBeFromCrash)
	case !f.Head.ChainInTail:
		if err := a.freeName(filepath.Base(l.path)); err != nil {
			return err
		}
	}
	return a.sealCopy(f, content, a.markRecovered(content.size))
}

// recoverablePart scans what may be taken over from l: of a file that will be signed, what
// its checkpoints authenticate, and of any other file, all whole messages.
func (a *Archive) recoverablePart(l *leftover) (*recoverable, error) {
	if !l.isChained {
		return l.scan(nil, 0)
	}
	secret := a.cfg.Signer().Secret()
	content, err := l.scan(checkpointKey(secret), a.state.OpenFileSize)
	if err == nil && secret == nil && content.head.Chain == nil { // it has no checkpoints, or those of a key
		return l.scan(nil, 0)
	}
	return content, err
}

// isAwaited reports whether the authentic head of l is that of a file which was begun for
// this chain, and has not joined it since. So checkpoints work once, and in one chain.
func (a *Archive) isAwaited(l *leftover, head *manifest.Head) bool {
	if !head.ChainInTail {
		return head.Chain != nil && *head.Chain == *a.nextPlace(filepath.Base(l.path))
	}
	origin := cmp.Or(head.Origin, &manifest.Origin{ChainID: a.state.ChainID}) // see resumeOpenFiles
	least, isOpen := a.openFiles[l.number]
	return isOpen && head.Session != nil && origin.ChainID == a.state.ChainID && origin.NextPosition >= least
}

// refuse quarantines a leftover that the chain is not waiting for, and has the next file report that.
func (a *Archive) refuse(l *leftover, authentic *recoverable, mayBeFromCrash bool) error {
	suffix, why := filereader.QuarantineSuffix, whyNotFromCrash
	if hasHead := authentic.head.Chain != nil || authentic.head.ChainInTail; hasHead && authentic.records == 0 {
		return a.clear(l, "") // a power cut can bring back a file that was discarded
	} else if hasHead {
		why = whyNotAwaited
	} else if mayBeFromCrash {
		suffix, why = filereader.RestSuffix, whyUnauthenticated
	}
	count, err := l.quarantine(suffix, why)
	a.state.Quarantined += count
	if count > 0 && a.state.EarlierRuns == nil {
		a.state.LossUnknown = true
	}
	return err
}

// markRecovered returns what completes the tail of a file that takes over size bytes of an
// earlier run. A meter's tail reports the counters that the run has left in the journal.
func (a *Archive) markRecovered(size int64) func(*manifest.Tail) {
	return func(tail *manifest.Tail) {
		tail.Recovered = true
		tail.CollectingSince = time.Time{}
		if !a.cfg.Collector {
			tail.Period = a.state.EarlierRuns
		}
		if tail.Period == nil || size < a.state.OpenFileSize {
			tail.LossUnknown = true
		}
	}
}
