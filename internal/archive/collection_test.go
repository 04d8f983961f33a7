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

// openSession writes and syncs a collector's open file with one record, which has port as
// its source port. The returned function ends the file and appends it to a chain.
func openSession(cfg archive.Config, port uint64) (appendTo func(*archive.Collection) error, err error) {
	name := manifest.Name(archive.OpenPrefix, time.Now(), port)
	options := filewriter.Options{Disk: cfg.Disk, Secret: cfg.Signer().Secret()}
	f, err := filewriter.Create(filepath.Join(cfg.Dir, name), options)
	if err != nil {
		return nil, err
	}
	write := func(m []byte) { err = errors.Join(err, f.Write(m, flow.Tally{})) }
	w := ipfix.NewWriter(9, ipfix.MaxMessage, write)
	session := &manifest.Session{Transport: "tls"}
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
			tailErr := flowipfix.EndFile(w, &flowipfix.Ending{Tail: tail, Session: session})
			if err := errors.Join(tailErr, err); err != nil {
				return nil, 0, err
			}
			done, err := f.Finish()
			return done, 1, err
		})
		return err
	}, nil
}

// openCollection opens and recovers a directory, as the start of a collector does.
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
	type syncedPorts [4]bool // by port, whether its record was synced before the fault
	run := func(d *faultdisk.Disk, synced *syncedPorts) {
		cfg.Disk = d
		synced[1] = true
		c, _ := openCollection(cfg)
		if c == nil {
			return
		}
		defer c.Close()
		var appends []func(*archive.Collection) error
		for _, port := range []uint64{2, 3} {
			if appendTo, err := openSession(cfg, port); err == nil {
				appends = append(appends, appendTo)
				synced[port] = true
			}
		}
		for _, appendTo := range slices.Backward(appends) {
			_ = appendTo(c) // the next start has to recover from any failure
		}
	}
	check := func(d *faultdisk.Disk, _ faultdisk.Fault, synced syncedPorts) error {
		cfg.Disk = d
		c, err := openCollection(cfg)
		if err != nil {
			return err
		}
		c.Close()
		report, text := Verify(t, Trusting(id), cfg.Dir)
		if !report.OK || len(report.Chains) != 1 || report.Chains[0].First.Position != 1 {
			return fmt.Errorf("want one good chain from position 1, got\n%s", text)
		}
		ports := Table(Dump(t, cfg.Dir), "sourceTransportPort")
		for port, wasSynced := range synced {
			if n := strings.Count(ports, fmt.Sprint(port)); n > 1 || wasSynced && n == 0 {
				return fmt.Errorf("port %d is there %d times (synced: %v)\n%s", port, n, wasSynced, text)
			}
		}
		return nil
	}
	sweep := faultdisk.Sweep[syncedPorts]{Dir: cfg.Dir, Start: start, Run: run, Check: check}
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
		appendTo, err := openSession(cfg, 10+port)
		Must(t, err)
		Must(t, appendTo(c))
		c.Close()
	}
	report, _ := mustVerify(t, Trusting(id), 0, 12, cfg.Dir)
	Between(t, "files that are kept", len(report.Files), 4, 11)
	Equal(t, "retained from", report.Chains[0].RetainedFrom, report.Chains[0].First.Position)

	cfg.KeepFor = time.Nanosecond
	c, err := openCollection(cfg)
	Must(t, err)
	Must(t, c.Maintain(0))
	c.Close()
	report, _ = mustVerify(t, Trusting(id), 0, 13, cfg.Dir)
	Equal(t, "records that are kept", len(Dump(t, cfg.Dir)), 0)
	Equal(t, "retained from", report.Chains[0].RetainedFrom, 13)
}
