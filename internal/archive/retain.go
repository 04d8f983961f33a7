package archive

import (
	"log/slog"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// MinKeepSize is the smallest size limit: a small signed file, and room for the next.
	MinKeepSize = 8 << 10
	// maxOtherKeys is the most other keys that a deletion may rest on. It bounds the size of the journal and the tail.
	maxOtherKeys = 8
)

// planRetention decides which files are beyond the limits, with room bytes reserved for
// one more file. It marks such unchained files in the index, and records the decision on
// chained files in a.state.Retention. It deletes nothing: prune does. While the index is
// incomplete, no more files are given up.
//
// Files of other keys count with the sizes and times that they were signed with. A
// deletion that rests on them is reported apart, as OnTrust, for a verifier to accept
// only if it trusts those keys.
func (a *Archive) planRetention(room int64) {
	if !a.cfg.retentionIsOn() {
		return
	}
	a.state.RetainedFrom = max(a.state.RetainedFrom, 1) // tells a verifier that retention is on
	if !a.updateIndex() {
		return
	}
	isTooLarge := func(size int64) bool { return a.cfg.KeepSize > 0 && size+room+a.tokenRoom() > a.cfg.KeepSize }
	if isTooLarge(a.index.totalSize) {
		a.forgetMoved()
	}
	expiry := a.ages.expiry()
	onTrust := -1 // the last entry that is given up on the word of other keys
	defer func() { a.retainOnTrust(onTrust) }()
	misdated := 0        // chained files so far whose dates lie in the future
	remaining := a.index // a copy, whose sizes leave out the files that go before e
	for i := range remaining.entries {
		e, later := &remaining.entries[i], remaining.entries[i+1:]
		// If most files seem to be from the future, it is rather the clock that is wrong.
		isTooOld := e.isSealedBefore(expiry) && misdated <= 1+len(later) &&
			!a.cfg.Shipper.IsWaiting(a.path(e.name))
		switch {
		case !e.isChained():
			e.isGivenUp = e.isGivenUp || isTooOld || isTooLarge(remaining.totalSize)
			if !e.isGivenUp {
				continue
			}
		case e.sealedAt.IsZero() || e.position < a.keptFrom():
			// The file does not verify, and goes only with a later file; or it is given up already.
		case e.otherKey == "" && (isTooOld || isTooLarge(remaining.ownSize)):
			a.state.Retention = manifest.Retention{RetainedFrom: e.position + 1}
			onTrust = -1
		case !isTooOld && !isTooLarge(remaining.totalSize):
			if a.cfg.KeepFor == 0 || e.sealedAt.Sub(a.ages.time) <= maxStep {
				return
			}
			misdated++ // it goes with a later file
		case isNextOfSameKey(e, later):
			// A key's last file stays, to show the verifier whose key it is.
			onTrust = i
		}
		remaining.addSize(*e, -1)
	}
}

// retainOnTrust gives up the chain as far as the index's entry last, unless that is negative. It
// names only the keys of the files from there on, since a verifier knows a key by its files.
func (a *Archive) retainOnTrust(last int) {
	if last < 0 {
		return
	}
	if keys := otherKeysOf(a.index.entries[last:]); len(keys) <= maxOtherKeys {
		a.state.OnTrust = &manifest.OnTrust{From: a.index.entries[last].position + 1, Keys: keys}
	}
}

// isNextOfSameKey reports whether the first chained file among later has the signer of e.
func isNextOfSameKey(e *indexEntry, later []indexEntry) bool {
	next := slices.IndexFunc(later, indexEntry.isChained)
	return next >= 0 && later[next].otherKey == e.otherKey
}

// otherKeysOf returns the distinct keys, besides the probe's own, that signed the entries' files.
func otherKeysOf(entries []indexEntry) (keys []string) {
	for _, e := range entries {
		if e.otherKey != "" && !slices.Contains(keys, e.otherKey) {
			keys = append(keys, e.otherKey)
		}
	}
	return keys
}

// keptFrom returns the first position that retention keeps.
func (a *Archive) keptFrom() uint64 {
	if a.state.OnTrust != nil {
		return max(a.state.RetainedFrom, a.state.OnTrust.From)
	}
	return a.state.RetainedFrom
}

// hasChainedFilesToPrune reports whether the index still has a chained file that retention has given up.
func (a *Archive) hasChainedFilesToPrune() bool {
	first := slices.IndexFunc(a.index.entries, indexEntry.isChained)
	return first >= 0 && a.index.entries[first].position < a.keptFrom()
}

// forgetMoved drops the entries of files that have left the directory, so that they do
// not count toward its size. Listing a large directory takes at most a twentieth of the time.
func (a *Archive) forgetMoved() {
	began := time.Now()
	if began.Before(a.index.nextListing) {
		return
	}
	if names, err := a.disk.List(a.cfg.Dir); err == nil {
		a.index.setEntries(slices.DeleteFunc(a.index.entries, func(e indexEntry) bool {
			_, isPresent := slices.BinarySearch(names, e.name)
			return !isPresent
		}))
	}
	a.index.nextListing = time.Now().Add(20 * time.Since(began))
}

// MakeRoom deletes the files that are beyond the limits at once. It is for a disk that
// is too full to seal the file that would report their deletion.
func (a *Archive) MakeRoom() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.makeRoom()
}

func (a *Archive) makeRoom() {
	a.planRetention(0)
	if !a.hasChainedFilesToPrune() {
		return
	}
	if err := a.writeJournal(); err == nil {
		a.prune(a.keptFrom())
	} else if osfile.IsFull(err) {
		// Recording flows comes first. If the journal fails again and the run ends,
		// `probe verify` reports these files as missing until the next deletion.
		a.prune(a.keptFrom())
		_ = a.writeJournal()
	}
}

// prune deletes the unchained files that are given up, and the chained files before the
// position keptFrom, if the index is complete. After a failure it deletes no more of the
// chain, so that it leaves no hole. Signatures go last, so that a power cut leaves no file unsigned.
func (a *Archive) prune(keptFrom uint64) {
	if a.index.scanResult != nil {
		return
	}
	var deleted []string
	a.index.entries = slices.DeleteFunc(a.index.entries, func(e indexEntry) bool {
		if !e.isGivenUp && (!e.isChained() || e.position >= keptFrom) {
			return false
		}
		path := a.path(e.name)
		if err := osfile.Delete(a.disk, path); err == nil {
			deleted = append(deleted, path)
			slog.Info("deleted by retention", "file", path)
			a.cfg.Shipper.Deleted(path)
		} else {
			a.pruneLog.Warn("retention cannot delete a file", throttle.Error(err))
			if e.isChained() {
				keptFrom = 0
				return false
			}
		}
		a.index.addSize(e, -1)
		return true
	})
	if deleted == nil || a.disk.SyncDir(a.cfg.Dir) != nil {
		return
	}
	for _, path := range deleted { // the next start removes those of the chain that stay
		_ = a.disk.Remove(path + filereader.SignatureSuffix)
		_ = a.disk.Remove(path + filereader.TokenSuffix)
	}
}
