package archive_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// openSession syncs a collector's file with one record, and returns what links it.
func openSession(cfg archive.Config, port uint64) (link func(*archive.Collection) error, err error) {
	name := manifest.Name(archive.OpenPrefix, time.Now(), port)
	f, err := filewriter.Create(filepath.Join(cfg.Dir, name), filewriter.Options{Disk: cfg.Disk, Secret: cfg.Signer().Secret()})
	if err != nil {
		return nil, err
	}
	write := func(m []byte) { err = errors.Join(err, f.Write(m, flow.Tally{})) }
	w, session := ipfix.NewWriter(9, ipfix.MaxMessage, write), &manifest.Session{Transport: "tls"}
	headErr := flowipfix.BeginFile(w, &manifest.Head{Checkpointed: true, ChainInTail: true, Session: session})
	write(MessageOf(0, fmt.Sprintf("0002 000c 0100 0001 0007 0002  0100 0006 %04x", port)))
	if err := errors.Join(err, headErr, f.Sync(), osfile.OrSystem(cfg.Disk).SyncDir(cfg.Dir)); err != nil {
		f.Abandon()
		return nil, err
	}
	return func(c *archive.Collection) error {
		defer f.Abandon()
		_, err := c.Append(name, session, 1<<10, func(tail manifest.Tail) (*filewriter.Finished, uint64, error) {
			tail.Records = 1
			if err := errors.Join(flowipfix.EndFile(w, &flowipfix.Ending{Tail: tail, Session: session}), err); err != nil {
				return nil, 0, err
			}
			done, err := f.Finish()
			return done, 1, err
		})
		return err
	}, nil
}

func openCollection(cfg archive.Config) (*archive.Collection, error) {
	c, err := archive.OpenCollection(cfg)
	if err != nil {
		return nil, err
	}
	_, err = archive.Leftovers(osfile.OrSystem(cfg.Disk), cfg.Dir, "tls")
	return c, errors.Join(err, c.Recover(func(string) bool { return true }))
}

func TestEveryFaultLeavesACollectorEachSyncedRecordOnceAndATrueChain(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	cfg := archive.Config{Signer: Signer(id), Dir: t.TempDir()}
	_, err := openSession(cfg, 1) // as a crash leaves it
	Must(t, err)
	start := faultdisk.ImageOf(t, cfg.Dir)
	cfg.Dir = faultdisk.TempDir(t)
	sweep := faultdisk.Sweep[[4]bool]{Dir: cfg.Dir, Start: start, Run: func(d *faultdisk.Disk, synced *[4]bool) {
		cfg.Disk, synced[1] = d, true
		c, _ := openCollection(cfg)
		if c == nil {
			return
		}
		defer c.Close()
		var links []func(*archive.Collection) error
		for port := range uint64(2) {
			if link, err := openSession(cfg, 2+port); err == nil {
				links, synced[2+port] = append(links, link), true
			}
		}
		for _, link := range slices.Backward(links) {
			_ = link(c) // the next start is to mend it
		}
	}, Check: func(d *faultdisk.Disk, _ faultdisk.Fault, synced [4]bool) error {
		cfg.Disk = d
		c, err := openCollection(cfg)
		if err != nil {
			return err
		}
		c.Close()
		report, text := Verify(t, Trusting(id), cfg.Dir)
		ports := Table(Dump(t, cfg.Dir), "sourceTransportPort")
		for port, was := range synced {
			if n := strings.Count(ports, fmt.Sprint(port)); !report.OK || len(report.Chains) != 1 || report.Chains[0].First.Position != 1 || n > 1 || was && n == 0 {
				return fmt.Errorf("port %d is there %d times\n%s", port, n, text)
			}
		}
		return nil
	}}
	t.Log(sweep.Try(t), "points")
}

func TestRetentionOfACollectorsChainIsSignedAlsoWhenNobodySends(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	cfg := archive.Config{Signer: Signer(id), Dir: t.TempDir(), KeepSize: 12 << 10}
	// An unsigned file, however large and new, costs no signed one its room.
	planted := filepath.Join(cfg.Dir, manifest.Name("udp", time.Now().Add(time.Hour), 1))
	for port := range uint64(12) {
		Must(t, os.WriteFile(planted, make([]byte, 11<<10), 0o600))
		c, err := openCollection(cfg)
		Must(t, err)
		link, err := openSession(cfg, 10+port)
		Must(t, err)
		Must(t, link(c))
		c.Close()
	}
	report, text := Verify(t, Trusting(id), cfg.Dir)
	Equal(t, text, report.OK && len(report.Files) > 3 && len(report.Files) < 12 && report.Chains[0].RetainedFrom == report.Chains[0].First.Position, true)
	cfg.KeepFor = time.Nanosecond
	c, err := openCollection(cfg)
	Must(t, err)
	Must(t, c.Maintain(0))
	c.Close()
	report, text = Verify(t, Trusting(id), cfg.Dir)
	Equal(t, text, report.OK && len(Dump(t, cfg.Dir)) == 0 && report.Chains[0].RetainedFrom == 13, true)
}
