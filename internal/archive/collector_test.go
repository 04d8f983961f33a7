package archive_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

// collectorIn returns the configuration of a collector's archive in a new directory.
func collectorIn(t *testing.T, id *cms.Identity) archive.Config {
	return archive.Config{Dir: t.TempDir(), Collector: true, Signer: Signer(id)}
}

func mustOpen(t *testing.T, cfg archive.Config) *archive.Archive {
	t.Helper()
	a, err := archive.Open(cfg)
	Must(t, err)
	return a
}

// restart opens and closes an archive, so that it recovers what it finds.
func restart(t *testing.T, cfg archive.Config) {
	t.Helper()
	mustOpen(t, cfg).Close(nil, 0)
}

// session is a collector's open file with one record.
type session struct {
	archive *archive.Archive
	file    *archive.File
	writer  *ipfix.Writer
	err     error // of the first write that failed
}

// beginSession writes and syncs a file whose record has port as its source port. A file of TLS is signed.
func beginSession(a *archive.Archive, transport string, port int) (*session, error) {
	peer := &manifest.Session{Transport: transport}
	if transport == "tls" {
		peer.ExporterCertificate = []byte("certificate")
	}
	f, err := a.Create(time.Now(), manifest.Head{Session: peer})
	if err != nil {
		return nil, err
	}
	s := &session{archive: a, file: f}
	s.writer = ipfix.NewWriter(9, ipfix.MaxMessage, func(m []byte) { s.err = cmp.Or(s.err, f.Write(m, flow.Tally{})) })
	headErr := flowipfix.BeginFile(s.writer, &f.Head)
	record := MessageOf(0, fmt.Sprintf("0002 000c 0100 0001 0007 0002  0100 0006 %04x", port))
	if err := errors.Join(headErr, f.Write(record, flow.Tally{Records: 1}), f.Sync(), s.err); err != nil {
		a.Discard(f)
		return nil, err
	}
	return s, nil
}

func mustBegin(t *testing.T, a *archive.Archive, transport string, port int) *session {
	t.Helper()
	s, err := beginSession(a, transport, port)
	Must(t, err)
	return s
}

// end finishes and seals the file, or abandons it as a collector does.
func (s *session) end() error {
	err := s.archive.Finish(s.file, 1<<10, func(tail manifest.Tail) (*filewriter.Finished, error) {
		tail.Records = 1
		ending := flowipfix.Ending{Tail: tail, Session: s.file.Head.Session}
		if err := errors.Join(flowipfix.EndFile(s.writer, &ending), s.err); err != nil {
			return nil, err
		}
		return s.file.Finish()
	})
	if err != nil {
		s.archive.Abandon(s.file)
		return err
	}
	_, err = s.archive.Seal(s.file)
	return err
}

// portsIn returns the source ports of the records in dir, separated by spaces.
func portsIn(t *testing.T, dir string) string {
	return strings.Join(strings.Fields(Table(Dump(t, dir), "sourceTransportPort")), " ")
}

// copyOpenFiles copies the open files of a collector, and their checkpoints.
func copyOpenFiles(t *testing.T, from, to string) {
	for _, path := range Glob(t, from, "*open-*") {
		Must(t, os.WriteFile(filepath.Join(to, filepath.Base(path)), Read(t, path), 0o600))
	}
}

func TestCheckpointsWorkOnceAndInOneChain(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	cfg := collectorIn(t, id)
	a := mustOpen(t, cfg)
	first, second := mustBegin(t, a, "tls", 1), mustBegin(t, a, "tls", 2)
	copies := CopyDirectory(t, cfg.Dir)
	Must(t, first.end())
	third := mustBegin(t, a, "tls", 3)
	crashed, crashedWithoutJournal := CopyDirectory(t, cfg.Dir), CopyDirectory(t, cfg.Dir)
	removeMatching(t, crashedWithoutJournal, ".chain.journal")
	Must(t, errors.Join(second.end(), third.end()))
	a.Close(nil, 0)
	other := collectorIn(t, id)
	a = mustOpen(t, other)
	Must(t, mustBegin(t, a, "tls", 9).end())
	a.Close(nil, 0)

	for what, c := range map[string]struct {
		dir         string
		signed      int // records
		quarantined int // by the first start
	}{
		"after a stop":      {cfg.Dir, 3, 2},
		"after a crash":     {crashed, 3, 1},
		"without a journal": {crashedWithoutJournal, 2, 2}, // only the third file is known to be new
		"in another chain":  {other.Dir, 1, 2},
		"in a new chain":    {t.TempDir(), 0, 2},
	} {
		cfg.Dir = c.dir
		for start := range 2 {
			copyOpenFiles(t, copies, c.dir)
			restart(t, cfg)
			Equal(t, what+": signatures", len(Glob(t, c.dir, "*.p7s")), c.signed)
			Equal(t, what+": quarantined", len(Glob(t, c.dir, "*.unsigned")), c.quarantined+2*start)
		}
	}
}

func TestTheJournalGrowsWithTheOpenFiles(t *testing.T) {
	t.Parallel()
	const sessions = 1200
	cfg := collectorIn(t, Identity(t, "collector"))
	cfg.Dir = faultdisk.TempDir(t)
	a := mustOpen(t, cfg)
	var open []*session
	for port := range sessions {
		open = append(open, mustBegin(t, a, "tls", port))
	}
	Must(t, errors.Join(open[0].end(), open[1].end()))
	AtLeast(t, "bytes of the journal", len(Read(t, filepath.Join(cfg.Dir, ".chain.journal"))), 16<<10)
	for _, s := range open[2 : sessions-3] {
		a.Discard(s.file)
	}
	cfg.Dir = CopyDirectory(t, cfg.Dir)
	for _, s := range open[sessions-3:] {
		a.Discard(s.file)
	}
	a.Close(nil, 0)
	restart(t, cfg)
	Equal(t, "ports", portsIn(t, cfg.Dir), "0 1 1197 1198 1199")
}

func TestAnAbandonedFileIsRecoveredDuringTheRun(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	cfg := collectorIn(t, id)
	a := mustOpen(t, cfg)
	defer a.Close(nil, 0)
	stillOpen := mustBegin(t, a, "tls", 1)
	a.Abandon(mustBegin(t, a, "tls", 2).file)
	a.Abandon(mustBegin(t, a, "udp", 3).file)
	Must(t, a.Maintain(time.Hour))
	Equal(t, "ports", portsIn(t, cfg.Dir), "2 3")
	Must(t, stillOpen.end())
	Equal(t, "signatures", len(Glob(t, cfg.Dir, "*.p7s")), 2)
}

func TestAnUnsignedFileWhoseNameIsTakenGetsAnother(t *testing.T) {
	t.Parallel()
	cfg := collectorIn(t, nil)
	a := mustOpen(t, cfg)
	defer a.Close(nil, 0)
	s := mustBegin(t, a, "udp", 7)
	Must(t, os.Mkdir(s.file.Path(), 0o700))
	Must(t, s.end())
	Equal(t, "ports", portsIn(t, cfg.Dir), "7")
}

func TestACollectorsFileSaysSinceWhenItsRunHasCollected(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	clock := newTestClock()
	cfg := collectorIn(t, id)
	cfg.Clock = clock.read
	a := mustOpen(t, cfg)
	began := clock.now.UTC().Truncate(time.Second)
	clock.pass(time.Minute)
	Must(t, mustBegin(t, a, "tls", 1).end())
	a.Abandon(mustBegin(t, a, "tls", 2).file)
	a.Close(nil, 0)
	restart(t, cfg)
	report, _ := mustVerify(t, Trusting(id), 1, 2, cfg.Dir)
	Equal(t, "the sealed file's", report.Files[0].CollectingSince, began)
	Equal(t, "the recovered file's", report.Files[1].CollectingSince, time.Time{})
}

func TestRetentionOfACollectorsChainIsSignedAlsoWhenNobodySends(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	cfg := collectorIn(t, id)
	cfg.KeepSize = 14 << 10
	// An unsigned file, however large and new, costs no signed one its room, even if it looks unfinished.
	planted := filepath.Join(cfg.Dir, manifest.Name("udp", time.Now().Add(time.Hour), 1))
	large := MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 2c04"+strings.Repeat("00", 0x2c00))
	for port := range 12 {
		Must(t, os.WriteFile(planted+[]string{"", ".7.part"}[port%2], large, 0o600))
		a := mustOpen(t, cfg)
		Must(t, mustBegin(t, a, "tls", 10+port).end())
		a.Close(nil, 0)
	}
	report, _ := mustVerify(t, Trusting(id), 0, 12, cfg.Dir)
	Between(t, "files that are kept", len(report.Files), 4, 11)
	Equal(t, "retained from", report.Chains[0].RetainedFrom, report.Chains[0].First.Position)

	cfg.KeepFor = time.Nanosecond
	a := mustOpen(t, cfg)
	Must(t, a.Maintain(0))
	a.Close(nil, 0)
	report, _ = mustVerify(t, Trusting(id), 0, 13, cfg.Dir)
	Equal(t, "records that are kept", len(Dump(t, cfg.Dir)), 0)
	Equal(t, "retained from", report.Chains[0].RetainedFrom, 13)
}

func TestSignedAndUnsignedFilesOfARunGoInTheOrderOfSealing(t *testing.T) {
	t.Parallel()
	cfg := collectorIn(t, Identity(t, "collector"))
	cfg.KeepSize = 14 << 10
	a := mustOpen(t, cfg)
	defer a.Close(nil, 0)
	for port := range 20 {
		Must(t, mustBegin(t, a, []string{"udp", "tls"}[port%2], 10+port).end())
	}
	kept := strings.Fields(portsIn(t, cfg.Dir))
	slices.Sort(kept)
	Between(t, "files that are kept", len(kept), 4, 16)
	Equal(t, "the oldest", kept[0], fmt.Sprint(30-len(kept)))
}

func TestRetentionSparesTheFilesOfAnotherChain(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	sealFiles := func(cfg archive.Config, n int) {
		a := mustOpen(t, cfg)
		defer a.Close(nil, 0)
		for range n {
			Must(t, mustBegin(t, a, "tls", 1).end())
		}
	}
	cfg, other := collectorIn(t, id), collectorIn(t, id)
	cfg.KeepSize = archive.MinKeepSize
	sealFiles(cfg, 10)
	sealFiles(other, 1)
	stranger := filepath.Join(cfg.Dir, filepath.Base(FlowFiles(t, other.Dir)[0]))
	CopySigned(t, FlowFiles(t, other.Dir)[0], stranger)
	sealFiles(cfg, 1)
	Equal(t, "the other chain's file is kept", osfile.Exists(stranger), true)
}

func TestAFileThatWasBegunUnderANewKeyIsRecoveredUnderIt(t *testing.T) {
	t.Parallel()
	id := Identity(t, "old")
	cfg := collectorIn(t, nil)
	cfg.Signer = func() *cms.Identity { return id }
	a := mustOpen(t, cfg)
	defer a.Close(nil, 0)
	id = Identity(t, "new")
	defer a.Discard(mustBegin(t, a, "tls", 1).file)
	cfg.Dir = CopyDirectory(t, cfg.Dir)
	restart(t, cfg)
	mustVerify(t, Trusting(id), 1, 1, cfg.Dir)
}

func TestNobodyVouchesForACopyOfASealedFile(t *testing.T) {
	t.Parallel()
	id := Identity(t, "collector")
	cfg := collectorIn(t, id)
	a := mustOpen(t, cfg)
	s := mustBegin(t, a, "tls", 1)
	copies := CopyDirectory(t, cfg.Dir)
	Must(t, s.end())
	a.Close(nil, 0)
	copyOpenFiles(t, copies, cfg.Dir)
	restart(t, cfg)
	Fails(t, audit.Sign(Glob(t, cfg.Dir, "*.unsigned"), id, nil, nil), "would count twice")
}
