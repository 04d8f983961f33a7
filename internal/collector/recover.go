package collector

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// recover finishes what a crash left, and finds the next serial number.
func (c *Collector) recover() {
	for _, transport := range transports {
		leftovers, err := archive.Leftovers(osfile.System{}, c.cfg.Dir, transport)
		for _, l := range leftovers {
			err = errors.Join(err, c.salvage(l))
		}
		if err != nil {
			slog.Warn("an unfinished file cannot be recovered yet", "error", err)
		}
	}
	_, err := archive.Leftovers(osfile.System{}, c.cfg.Dir, archive.OpenPrefix)
	if err := cmp.Or(err, c.folder.collection.Recover(func(string) bool { return true })); err != nil {
		slog.Warn("an unfinished file cannot be recovered yet", "error", err)
		c.folder.abandoned = leftOpen(c.cfg.Dir)
	}
	names, _ := osfile.System{}.List(c.cfg.Dir) // a name that is taken is refused anyway
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		_, position := manifest.ParseName(cmp.Or(final, name))
		c.position.Store(max(c.position.Load(), position%archive.UnchainedFrom))
	}
	for _, name := range names {
		var lost uint64
		if _, err := fmt.Sscanf(name, lossName, &lost); err == nil && c.stateLoss(lost) == nil {
			_ = os.Remove(filepath.Join(c.cfg.Dir, name)) // or else it is stated twice
		}
	}
	c.folder.unstated = map[*manifest.Session]uint64{}
	c.folder.reserve.Take(osfile.System{}, c.cfg.Dir)
}

// leftOpen returns the paths of the files that have no place in the chain.
func leftOpen(dir string) map[string]bool {
	paths := map[string]bool{}
	leftovers, _ := archive.Leftovers(osfile.System{}, dir, archive.OpenPrefix) // or else the next start finds them
	for _, l := range leftovers {
		paths[l.Path] = true
	}
	return paths
}

// salvage signs only what our key has marked. Any other file stays unsigned,
// whatever certificate its head shows.
func (c *Collector) salvage(l archive.Leftover) error {
	if osfile.Exists(l.Path) {
		return l.Clear()
	}
	id := c.cfg.Signer()
	s, err := l.Scan(id.Secret(), 0)
	if err == nil && id != nil && s.Head.Session == nil {
		id = nil
		s, err = l.Scan(nil, 0)
	}
	if err != nil {
		return err
	}
	s.Head.Checkpointed = id != nil
	if id == nil && c.signer(s.Head.Session) != nil {
		slog.Warn("a recovered file stays unsigned, since this key has not vouched for it", "file", l.Path)
	}
	done, err := s.Copy(osfile.System{}, l.Path, manifest.Tail{LossUnknown: true})
	if err != nil {
		return err
	}
	if err := done.Seal(id, true); err != nil {
		return err
	}
	c.folder.collection.Keep(done)
	return l.Clear()
}

// stateLoss writes a file for what an earlier run could not state. Nobody
// vouches for the count, so under a signature it is unknown.
func (c *Collector) stateLoss(lost uint64) error {
	if c.cfg.Signer() != nil {
		return c.folder.collection.ReportLoss()
	}
	s := archive.Recoverable{Head: c.cfg.Head}
	s.Head.Session = &manifest.Session{Transport: "udp"}
	done, err := s.Copy(osfile.System{}, filepath.Join(c.cfg.Dir, manifest.Name("udp", time.Now(), c.position.Add(1))), manifest.Tail{LostRecords: lost})
	if err != nil {
		return err
	}
	defer c.folder.collection.Keep(done)
	return done.Seal(nil, false)
}
