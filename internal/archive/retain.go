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
// one more file, and records that in a.state.Retention. It deletes nothing: prune does,
// once a sealed file reports the decision. While the index is incomplete, no more files
// are given up.
//
// Files of other keys count with the sizes and times that they were signed with. A
// deletion that rests on them is reported apart, as OnTrust, for a verifier to accept
// only if it trusts those keys.
func (a *Archive) planRetention(room int64) {
	if !a.cfg.retentionIsOn() {
		return
	}
	a.state.RetainedFrom = max(a.state.RetainedFrom, 1) // tells a verifier that retention is on
	if !a.pollScan() {
		return
	}
	isTooLarge := func(size int64) bool { return a.cfg.isTooLarge(size + room + a.tokenRoom()) }
	if isTooLarge(a.index.totalSize) {
		a.forgetMoved()
	}
	var otherKeys []string
	remaining := a.index // a copy, whose sizes are those of the files from e on
	for i, e := range remaining.entries {
		isTooOld := a.cfg.isTooOld(e.sealedAt)
		later := remaining.entries[i+1:]
		switch {
		case e.sealedAt.IsZero() || e.position < a.keptFrom():
			// The file does not verify, and goes only with a later file; or it is given up already.
		case e.otherKey == "" && (isTooOld || isTooLarge(remaining.ownSize)):
			a.state.Retention = manifest.Retention{RetainedFrom: e.position + 1}
		case !isTooOld && !isTooLarge(remaining.totalSize):
			return
		case len(later) > 0 && later[0].otherKey == e.otherKey:
			// A key's last file stays, to show the verifier whose key it is.
			if otherKeys == nil {
				otherKeys = otherKeysOf(remaining.entries[i:])
			}
			if len(otherKeys) <= maxOtherKeys {
				a.state.OnTrust = &manifest.OnTrust{From: e.position + 1, Keys: otherKeys}
			}
		}
		remaining.addSize(e, -1)
	}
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

// hasFilesToPrune reports whether the index still has a file that retention has given up.
func (a *Archive) hasFilesToPrune() bool {
	return len(a.index.entries) > 0 && a.index.entries[0].position < a.keptFrom()
}

// listingBudget lets the listing of a large directory take at most a twentieth of the time.
type listingBudget struct{ notBefore time.Time }

// ifDue lists dir and passes the sorted names to use, unless the last listing was too
// recent or this one fails.
func (b *listingBudget) ifDue(disk osfile.Disk, dir string, use func(names []string)) {
	began := time.Now()
	if began.Before(b.notBefore) {
		return
	}
	if names, err := disk.List(dir); err == nil {
		use(names)
	}
	b.notBefore = time.Now().Add(20 * time.Since(began))
}

// forgetMoved drops the entries of files that have left the directory, so that they do
// not count toward its size.
func (a *Archive) forgetMoved() {
	a.index.listing.ifDue(a.disk, a.cfg.Dir, func(names []string) {
		isGone := func(e indexEntry) bool {
			_, present := slices.BinarySearch(names, e.name)
			return !present
		}
		a.index.setEntries(slices.DeleteFunc(a.index.entries, isGone))
	})
}

// MakeRoom deletes the files that are beyond the limits at once. It is for a disk that
// is too full to seal the file that would report their deletion.
func (a *Archive) MakeRoom() {
	a.planRetention(0)
	if !a.hasFilesToPrune() {
		return
	}
	if err := a.writeJournal(); err == nil {
		a.prune()
	} else if osfile.IsFull(err) {
		// Recording flows comes first. If the journal fails again and the run ends,
		// `probe verify` reports these files as missing until the next deletion.
		a.prune()
		_ = a.writeJournal()
	}
}

// prune deletes the files before keptFrom, if the index is complete. It goes from the
// oldest on and stops at a failure, so that it leaves no hole in the chain. Signatures
// go last, so that a power cut leaves no file unsigned.
func (a *Archive) prune() {
	x := &a.index
	var deleted []string
	for x.scanResult == nil && a.hasFilesToPrune() {
		path := a.path(x.entries[0].name)
		if err := osfile.Delete(a.disk, path); err != nil {
			a.pruneLog.Warn("retention cannot delete a file", throttle.Error(err))
			break
		}
		x.addSize(x.entries[0], -1)
		x.entries = x.entries[1:]
		deleted = append(deleted, path)
		slog.Info("deleted by retention", "file", path)
	}
	if deleted == nil || a.disk.SyncDir(a.cfg.Dir) != nil {
		return
	}
	for _, path := range deleted { // the next start removes any that stay
		_ = a.disk.Remove(path + filereader.SignatureSuffix)
		_ = a.disk.Remove(path + filereader.TokenSuffix)
	}
}

// removeOrphans deletes the signatures and tokens of files that retention has deleted.
// names is the sorted listing of the directory.
func (a *Archive) removeOrphans(names []string) {
	for _, name := range names {
		owner, hasOwner := filereader.Owner(name)
		prefix, position := manifest.ParseName(owner)
		_, ownerIsPresent := slices.BinarySearch(names, owner)
		if hasOwner && !ownerIsPresent && a.isChainPrefix(prefix) && position < a.keptFrom() {
			_ = a.disk.Remove(a.path(name)) // an orphan that stays does no harm
		}
	}
}
