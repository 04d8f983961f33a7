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
	// MinKeepSize holds a small signed file, beside the room for the next.
	MinKeepSize = 8 << 10
	// maxOtherKeys is the most earlier keys whose files retention goes by.
	maxOtherKeys = 8
)

// retain decides which files are beyond the limits, with room for one more of
// the given size. They are deleted once a sealed file says so.
//
// Files of other keys count as their signatures say. What follows from them is
// stated apart, for the verifier to believe if it trusts those keys.
func (a *Archive) retain(room int64) {
	if !a.retains() {
		return
	}
	a.facts.RetainedFrom = max(a.facts.RetainedFrom, 1)
	if !a.isSurveyed() {
		return
	}
	isOver := func(size int64) bool { return a.cfg.KeepSize > 0 && size+room+a.tokenRoom() > a.cfg.KeepSize }
	if isOver(a.ledger.total) {
		a.forgetMoved()
	}
	var keys []string
	rest := a.ledger
	for i, e := range rest.entries {
		isOld := a.cfg.KeepFor > 0 && time.Since(e.sealedAt) > a.cfg.KeepFor
		switch later := rest.entries[i+1:]; {
		case e.sealedAt.IsZero() || e.position < a.keptFrom():
		case e.key == "" && (isOld || isOver(rest.own)):
			a.facts.Retention = manifest.Retention{RetainedFrom: e.position + 1}
		case !isOld && !isOver(rest.total):
			return
		case len(later) > 0 && later[0].key == e.key: // a key's last file stays, to show the verifier whose key it is
			if keys == nil {
				keys = otherKeys(rest.entries[i:])
			}
			if len(keys) <= maxOtherKeys {
				a.facts.OnTrust = &manifest.OnTrust{From: e.position + 1, Keys: keys}
			}
		}
		rest.count(e, -1)
	}
}

func otherKeys(entries []entry) (keys []string) {
	for _, e := range entries {
		if e.key != "" && !slices.Contains(keys, e.key) {
			keys = append(keys, e.key)
		}
	}
	return keys
}

// keptFrom returns the first position that is not to be deleted.
func (a *Archive) keptFrom() uint64 {
	if a.facts.OnTrust != nil {
		return max(a.facts.RetainedFrom, a.facts.OnTrust.From)
	}
	return a.facts.RetainedFrom
}

// forgetMoved keeps files that have left the folder from counting toward its
// size. Listing takes a twentieth of the time at most.
func (a *Archive) forgetMoved() {
	l, began := &a.ledger, time.Now()
	if began.Before(l.listAt) {
		return
	}
	if names, err := a.disk.List(a.cfg.Dir); err == nil {
		l.set(slices.DeleteFunc(l.entries, func(e entry) bool {
			_, present := slices.BinarySearch(names, e.name)
			return !present
		}))
	}
	l.listAt = time.Now().Add(20 * time.Since(began))
}

// MakeRoom deletes what is beyond the limits now, for a disk that is too full
// to seal the file that would say so.
func (a *Archive) MakeRoom() {
	a.retain(0)
	if len(a.ledger.entries) == 0 || a.ledger.entries[0].position >= a.keptFrom() {
		return
	}
	if err := a.save(); err == nil {
		a.prune()
	} else if osfile.IsFull(err) { // recording comes first, even if verify then misses files until the next deletion
		a.prune()
		_ = a.save()
	}
}

// prune deletes the oldest first, and stops at a failure, so that it leaves no
// hole. Signatures go last, so that a power cut leaves no file unsigned.
func (a *Archive) prune() {
	var deleted []string
	for l := &a.ledger; l.survey == nil && len(l.entries) > 0 && l.entries[0].position < a.keptFrom(); l.entries = l.entries[1:] {
		path := a.path(l.entries[0].name)
		if err := osfile.Delete(a.disk, path); err != nil {
			a.pruneLog.Warn("retention cannot delete a file", throttle.Error(err))
			break
		}
		l.count(l.entries[0], -1)
		deleted = append(deleted, path)
		slog.Info("deleted by retention", "file", path)
	}
	if deleted == nil || a.disk.SyncDir(a.cfg.Dir) != nil {
		return
	}
	for _, path := range deleted { // the next start removes any that stay
		_, _ = a.disk.Remove(path+filereader.SignatureSuffix), a.disk.Remove(path+filereader.TokenSuffix)
	}
}

// removeOrphans deletes the signatures and tokens of files that retention has deleted.
func (a *Archive) removeOrphans(names []string) {
	for _, name := range names {
		owner, isBeside := filereader.Owner(name)
		kind, position := manifest.ParseName(owner)
		if _, present := slices.BinarySearch(names, owner); isBeside && a.isOfChain(kind) && position < a.keptFrom() && !present {
			_ = a.disk.Remove(a.path(name)) // it is in nobody's way
		}
	}
}
