package collector

// This file finishes, at the start, what an earlier run has left undone.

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

// recoverDirectory seals the files that a crash left open, finds the highest file number in use, and reports the
// losses that an earlier run could not. Failures are logged, and do not stop the start.
func (c *Collector) recoverDirectory() {
	c.recoverFiles()
	names, _ := osfile.System{}.List(c.cfg.Dir) // a name that is taken is refused anyway
	for _, name := range names {
		final, _ := osfile.FinalName(name)
		_, number := manifest.ParseName(cmp.Or(final, name))
		c.fileNumber.Store(max(c.fileNumber.Load(), number%archive.UnchainedFrom))
	}
	for _, name := range names {
		var lost uint64
		if _, err := fmt.Sscanf(name, lossFileName, &lost); err == nil && c.reportEarlierLoss(lost) == nil {
			_ = os.Remove(filepath.Join(c.cfg.Dir, name)) // if this fails, the loss is reported twice
		}
	}
	c.dir.unreported = map[*manifest.Session]uint64{}
	c.dir.reserve.Take(osfile.System{}, c.cfg.Dir)
}

// recoverFiles seals the unfinished files: first those that are named after a transport, and then those that were
// to join the chain.
func (c *Collector) recoverFiles() {
	for _, t := range transports {
		leftovers, err := archive.Leftovers(osfile.System{}, c.cfg.Dir, t.scheme)
		for _, l := range leftovers {
			err = errors.Join(err, c.recoverFile(l))
		}
		if err != nil {
			slog.Warn("an unfinished file cannot be recovered yet", "error", err)
		}
	}
	_, listErr := archive.Leftovers(osfile.System{}, c.cfg.Dir, archive.OpenPrefix)
	recoverErr := c.dir.collection.Recover(func(string) bool { return true })
	if err := cmp.Or(listErr, recoverErr); err != nil {
		slog.Warn("an unfinished file cannot be recovered yet", "error", err)
		c.dir.abandoned = filesOutsideChain(c.cfg.Dir)
	}
}

// filesOutsideChain returns the paths of the unfinished files that have yet to get their place in the chain.
func filesOutsideChain(dir string) map[string]bool {
	paths := map[string]bool{}
	leftovers, _ := archive.Leftovers(osfile.System{}, dir, archive.OpenPrefix) // or else the next start finds them
	for _, l := range leftovers {
		paths[l.Path] = true
	}
	return paths
}

// recoverFile seals an unfinished file that is outside the chain. It signs the file only if our key authenticates
// the file's checkpoints. Any other file stays unsigned, whatever certificate its head shows.
func (c *Collector) recoverFile(l archive.Leftover) error {
	if osfile.Exists(l.Path) {
		return l.Clear()
	}
	id := c.cfg.Signer()
	content, err := l.Scan(id.Secret(), 0)
	if err == nil && id != nil && content.Head.Session == nil { // not even the head is authenticated
		id = nil
		content, err = l.Scan(nil, 0)
	}
	if err != nil {
		return err
	}
	content.Head.Checkpointed = id != nil
	if id == nil && c.signerFor(content.Head.Session) != nil {
		slog.Warn("a recovered file stays unsigned, since this key has not vouched for it", "file", l.Path)
	}
	done, err := content.Copy(osfile.System{}, l.Path, manifest.Tail{LossUnknown: true})
	if err != nil {
		return err
	}
	if err := done.Seal(id, true); err != nil {
		return err
	}
	c.dir.collection.AddUnchained(done)
	return l.Clear()
}

// reportEarlierLoss writes a file without flows that reports the records which an earlier run lost. The count comes
// from a file name, which nothing authenticates, so a signed file says only that an unknown number was lost.
func (c *Collector) reportEarlierLoss(lost uint64) error {
	if c.cfg.Signer() != nil {
		return c.dir.collection.ReportLoss()
	}
	empty := archive.Recoverable{Head: c.cfg.Head}
	empty.Head.Session = &manifest.Session{Transport: "udp"}
	path := filepath.Join(c.cfg.Dir, manifest.Name("udp", time.Now(), c.fileNumber.Add(1)))
	done, err := empty.Copy(osfile.System{}, path, manifest.Tail{LostRecords: lost})
	if err != nil {
		return err
	}
	defer c.dir.collection.AddUnchained(done)
	return done.Seal(nil, false)
}
