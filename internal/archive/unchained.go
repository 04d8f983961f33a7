package archive

import (
	"cmp"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
)

// unchainedFiles lists, for retention, the files of a collector that belong to no chain.
// Anyone can forge the times and sizes of the files that a start finds, so those files
// never cause a signed file to be deleted. Any goroutine may use the list.
type unchainedFiles struct {
	mu          sync.Mutex
	entries     []indexEntry // the oldest first; empty if retention is off
	fromEarlier int          // the number of leading entries that were found at the start
	totalSize   int64
	listing     listingBudget
	log         throttle.Log
}

// load lists the unchained files among names. It returns names, changed in place,
// without those files and without their signatures and tokens.
func (u *unchainedFiles) load(cfg *Config, names []string) (others []string) {
	unchained := map[string]bool{}
	for _, name := range names {
		unchained[name] = isUnchained(cfg, name)
		if !unchained[name] || !cfg.retentionIsOn() {
			continue
		}
		path := filepath.Join(cfg.Dir, name)
		info, err := cfg.Disk.Stat(path)
		if err != nil || !info.Mode().IsRegular() {
			continue
		}
		e := indexEntry{name: name, size: info.Size(), sealedAt: info.ModTime()}
		if signature, err := cfg.Disk.Stat(path + filereader.SignatureSuffix); err == nil {
			e.size += signature.Size()
		}
		if e.sealedAt.After(time.Now()) {
			e.sealedAt = time.Now()
		}
		u.entries = append(u.entries, e)
		u.totalSize += e.size
	}
	slices.SortStableFunc(u.entries, func(a, b indexEntry) int { return a.sealedAt.Compare(b.sealedAt) })
	u.fromEarlier = len(u.entries)
	return slices.DeleteFunc(names, func(name string) bool {
		owner, _ := filereader.Owner(name)
		return unchained[name] || unchained[owner]
	})
}

// isUnchained reports whether name is a collector's file of no chain. Files of TLS and
// DTLS can be of either kind, so their head decides.
func isUnchained(cfg *Config, name string) bool {
	switch transport, _ := manifest.ParseName(name); transport {
	case "udp", "tcp", "sctp":
		return true
	case "tls", "dtls":
		head, _ := filereader.ReadHead(cfg.Disk, filepath.Join(cfg.Dir, name)) // an unreadable file is never deleted
		return head != nil && head.Session != nil && !head.ChainInTail
	}
	return false
}

// add lists a file that was just sealed.
func (u *unchainedFiles) add(cfg *Config, f *filewriter.Finished) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if cfg.retentionIsOn() {
		u.entries = append(u.entries, indexEntry{name: filepath.Base(f.Path), size: f.Size, sealedAt: time.Now()})
		u.totalSize += f.Size
	}
}

// pruneUnchained deletes the oldest unchained files while they are beyond the limits,
// with room bytes reserved. Where unchained and signed files are too large only together,
// the older kind goes first, except that files from before this run always do.
//
// It returns the bytes that the chain's retention must leave for the remaining unchained
// files. The caller holds c.mu.
func (c *Collection) pruneUnchained(room int64) int64 {
	var signedSize int64
	oldestSigned := time.Now()
	if c.chain != nil && len(c.chain.index.entries) > 0 {
		signedSize = c.chain.index.totalSize
		oldestSigned = cmp.Or(c.chain.index.entries[0].sealedAt, oldestSigned)
	}
	u := &c.unchained
	u.mu.Lock()
	defer u.mu.Unlock()
	if c.cfg.isTooLarge(u.totalSize + room + signedSize) {
		u.forgetMoved(&c.cfg)
	}
	for len(u.entries) > 0 {
		oldest := u.entries[0]
		tooLargeAlone := c.cfg.isTooLarge(u.totalSize + room)
		tooLargeTogether := c.cfg.isTooLarge(u.totalSize + room + signedSize)
		signedGoFirst := u.fromEarlier == 0 && oldest.sealedAt.After(oldestSigned)
		mustGo := c.cfg.isTooOld(oldest.sealedAt) || tooLargeAlone || tooLargeTogether && !signedGoFirst
		if !mustGo {
			break
		}
		u.deleteOldest(&c.cfg)
	}
	if u.fromEarlier > 0 { // everything fits, or the loop would have deleted them
		return 0
	}
	return u.totalSize
}

// deleteOldest deletes the first file and its signature. The file leaves the list even
// if that fails. The caller holds u.mu.
func (u *unchainedFiles) deleteOldest(cfg *Config) {
	path := filepath.Join(cfg.Dir, u.entries[0].name)
	err := cmp.Or(osfile.Delete(cfg.Disk, path), osfile.Delete(cfg.Disk, path+filereader.SignatureSuffix))
	if err != nil {
		u.log.Warn("retention cannot delete a file", throttle.Error(err))
	} else {
		slog.Info("deleted by retention", "file", path)
	}
	u.totalSize -= u.entries[0].size
	u.entries = u.entries[1:]
	u.fromEarlier = max(u.fromEarlier-1, 0)
}

// forgetMoved drops the entries of files that have left the directory, so that they
// do not count toward its size. The caller holds u.mu.
func (u *unchainedFiles) forgetMoved(cfg *Config) {
	u.listing.ifDue(cfg.Disk, cfg.Dir, func(names []string) {
		kept, fromEarlier := u.entries[:0], u.fromEarlier
		for i, e := range u.entries {
			if _, present := slices.BinarySearch(names, e.name); present {
				kept = append(kept, e)
				continue
			}
			u.totalSize -= e.size
			if i < fromEarlier {
				u.fromEarlier--
			}
		}
		u.entries = kept
	})
}
