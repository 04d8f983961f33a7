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

// looseFiles are a collector's files of no chain, for retention. Nobody vouches
// for the times and sizes of an earlier run's, so those cost no signed file its room.
type looseFiles struct {
	mu      sync.Mutex
	entries []entry // the oldest first
	earlier int     // how many of them are an earlier run's
	total   int64
	listAt  time.Time
	log     throttle.Log
}

// find enters the folder's files of no chain, and returns all other names.
func (l *looseFiles) find(cfg *Config, names []string) (others []string) {
	isLoose := map[string]bool{}
	for _, name := range names {
		kind, _ := manifest.ParseName(name)
		if kind == "tls" || kind == "dtls" {
			head, _ := filereader.ReadHead(cfg.Disk, filepath.Join(cfg.Dir, name)) // what cannot be read stays
			isLoose[name] = head != nil && head.Session != nil && !head.ChainInTail
		} else {
			isLoose[name] = kind == "udp" || kind == "tcp" || kind == "sctp"
		}
		if !isLoose[name] || cfg.KeepFor == 0 && cfg.KeepSize == 0 {
			continue
		}
		if info, err := cfg.Disk.Stat(filepath.Join(cfg.Dir, name)); err == nil && info.Mode().IsRegular() {
			e := entry{name: name, size: info.Size(), sealedAt: info.ModTime()}
			if signature, err := cfg.Disk.Stat(filepath.Join(cfg.Dir, name+filereader.SignatureSuffix)); err == nil {
				e.size += signature.Size()
			}
			if e.sealedAt.After(time.Now()) {
				e.sealedAt = time.Now()
			}
			l.entries, l.total = append(l.entries, e), l.total+e.size
		}
	}
	slices.SortStableFunc(l.entries, func(a, b entry) int { return a.sealedAt.Compare(b.sealedAt) })
	l.earlier = len(l.entries)
	return slices.DeleteFunc(names, func(name string) bool {
		owner, _ := filereader.Owner(name)
		return isLoose[name] || isLoose[owner]
	})
}

func (l *looseFiles) add(cfg *Config, f *filewriter.Finished) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if cfg.KeepFor > 0 || cfg.KeepSize > 0 {
		l.entries, l.total = append(l.entries, entry{name: filepath.Base(f.Path), size: f.Size, sealedAt: time.Now()}), l.total+f.Size
	}
}

// pruneLoose deletes the files of no chain that are beyond the limits, unless
// signed ones are older. It leaves so much room, and returns what the rest take.
func (c *Collection) pruneLoose(room int64) int64 {
	l, signed, oldestSigned := &c.loose, int64(0), time.Now()
	if c.chain != nil && len(c.chain.ledger.entries) > 0 {
		signed, oldestSigned = c.chain.ledger.total, cmp.Or(c.chain.ledger.entries[0].sealedAt, oldestSigned)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	isOver := func(size int64) bool { return c.cfg.KeepSize > 0 && l.total+room+size > c.cfg.KeepSize }
	if isOver(signed) {
		l.forgetMoved(&c.cfg)
	}
	for len(l.entries) > 0 {
		e := l.entries[0]
		isOld := c.cfg.KeepFor > 0 && time.Since(e.sealedAt) > c.cfg.KeepFor
		if !isOld && !isOver(0) && (!isOver(signed) || l.earlier == 0 && e.sealedAt.After(oldestSigned)) {
			break
		}
		path := filepath.Join(c.cfg.Dir, e.name)
		if err := cmp.Or(osfile.Delete(c.cfg.Disk, path), osfile.Delete(c.cfg.Disk, path+filereader.SignatureSuffix)); err != nil {
			l.log.Warn("retention cannot delete a file", throttle.Error(err))
		} else {
			slog.Info("deleted by retention", "file", path)
		}
		l.entries, l.total, l.earlier = l.entries[1:], l.total-e.size, max(l.earlier-1, 0)
	}
	if l.earlier > 0 { // all fit
		return 0
	}
	return l.total
}

// forgetMoved keeps files that have left the folder from counting toward its
// size. Listing takes a twentieth of the time at most.
func (l *looseFiles) forgetMoved(cfg *Config) {
	began := time.Now()
	if began.Before(l.listAt) {
		return
	}
	names, err := cfg.Disk.List(cfg.Dir)
	earlier, i := l.earlier, 0
	l.entries = slices.DeleteFunc(l.entries, func(e entry) bool {
		_, present := slices.BinarySearch(names, e.name)
		i++
		if !present && err == nil {
			l.total -= e.size
			if i <= earlier {
				l.earlier--
			}
		}
		return !present && err == nil
	})
	l.listAt = time.Now().Add(20 * time.Since(began))
}
