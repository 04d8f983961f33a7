package collector_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"flowprobe/internal/collector"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// portTemplate is a template set in hex. Template 256 (0100) has one field, the source port.
const portTemplate = "0002 000c 0100 0001 0007 0002 "

// running is a collector on a UDP and a TCP port.
type running struct {
	*collector.Collector
	dir, udp, tcp string
	stop          func()
}

// start runs a collector until the test ends. change adjusts its configuration.
func start(t *testing.T, change func(*collector.Config)) *running {
	cfg := collector.Config{
		MaxSessions: 64, IdleTimeout: time.Hour, Dir: t.TempDir(), Signer: Signer(nil),
		Rotate: 365 * 24 * time.Hour, RotateSize: 1 << 30, SyncEvery: time.Hour,
	}
	for _, url := range []string{"udp://127.0.0.1:0", "tcp://127.0.0.1:0"} {
		l, err := collector.ParseListener(url)
		Must(t, err)
		cfg.Listeners = append(cfg.Listeners, l)
	}
	change(&cfg)
	c, err := collector.Open(cfg, func() error { return nil })
	Must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { c.Run(ctx) })
	stop := func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(stop)
	address := func(i int) string { return cfg.Listeners[i].String()[len("udp://"):] }
	return &running{c, cfg.Dir, address(0), address(1), stop}
}

func defaults(*collector.Config) {}

// awaitOne waits until a counter is above 0, and fails the test unless it is then 1.
func awaitOne(t *testing.T, what string, counter *atomic.Uint64) {
	t.Helper()
	Eventually(t, what, func() bool { return counter.Load() > 0 })
	Equal(t, what, counter.Load(), 1)
}

func TestOnlyAllowedSendersGetASession(t *testing.T) {
	for networks, allowed := range map[string]uint64{"192.0.2.0/24 ::1": 0, "127.0.0.1": 1, "127.0.0.0/8": 1} {
		c := start(t, func(cfg *collector.Config) {
			for text := range strings.FieldsSeq(networks) {
				network, err := collector.ParseNetwork(text)
				Must(t, err)
				cfg.Allow = append(cfg.Allow, network)
			}
		})
		Dial(t, "udp", c.udp, MessageOf(0, portTemplate+"0100 0006 0035"))
		rejected := &c.Stats.Rejected[collector.NotAllowed]
		isHandled := func() bool { return c.Stats.Sessions.Load()+rejected.Load() > 0 }
		Eventually(t, "the datagram is taken or rejected", isHandled)
		c.stop()
		Equal(t, networks+": sessions", c.Stats.Sessions.Load(), allowed)
		Equal(t, networks+": rejections", rejected.Load(), 1-allowed)
	}
}

func TestASessionBeyondTheLimitIsRefused(t *testing.T) {
	c := start(t, func(cfg *collector.Config) { cfg.MaxSessions = 1 })
	Dial(t, "tcp", c.tcp, MessageOf(0, portTemplate+"0100 0006 0035"))
	awaitOne(t, "sessions", &c.Stats.Sessions)
	Dial(t, "tcp", c.tcp)
	awaitOne(t, "refused", &c.Stats.Rejected[collector.OverLimit])
}

func TestASilentSessionIsSealed(t *testing.T) {
	c := start(t, func(cfg *collector.Config) { cfg.IdleTimeout = 50 * time.Millisecond })
	Dial(t, "udp", c.udp, MessageOf(0, portTemplate+"0100 0006 0035"))
	awaitOne(t, "files", &c.Stats.Files)
	Equal(t, "records", Table(Dump(t, c.dir), "sourceTransportPort"), "53")
}

func TestEachFileStandsAloneAndReportsItsGaps(t *testing.T) {
	c := start(t, defaults)
	conn := Dial(t, "tcp", c.tcp, MessageOf(0, portTemplate+"0100 0006 0035"))
	awaitOne(t, "messages", &c.Stats.Messages)
	Eventually(t, "a file is sealed", func() bool {
		Must(t, c.Reload())
		return c.Stats.Files.Load() == 1
	})
	Send(t, conn, MessageOf(8, "0100 0006 0050"))
	awaitOne(t, "gaps", &c.Stats.Gaps)
	c.stop()
	files := FlowFiles(t, c.dir)
	Equal(t, "ports of the first file", Table(Dump(t, files[0]), "sourceTransportPort"), "53")
	Equal(t, "ports of the second file", Table(Dump(t, files[1]), "sourceTransportPort"), "80")
	Contains(t, string(Read(t, files[1])), `"sequenceGaps":{"0":{"count":1,"missing":7}}`)
	Equal(t, "stored", c.Stats.Stored.Load(), 2)
}

func TestOtherProtocolsAreNamedAndOpenNoFile(t *testing.T) {
	log := Log(t)
	c := start(t, defaults)
	Dial(t, "udp", c.udp, Hex("00000005 00000001"), []byte("hello"))
	awaitOne(t, "of another version", &c.Stats.Rejected[collector.OtherVersion])
	awaitOne(t, "malformed", &c.Stats.Rejected[collector.Malformed])
	c.stop()
	Contains(t, log.String(), "it is sFlow")
	Equal(t, "files", len(Glob(t, c.dir, "*")), 0)
}

func TestTheNextStartFinishesWhatACrashLeft(t *testing.T) {
	crashed := start(t, func(cfg *collector.Config) { cfg.SyncEvery = time.Millisecond })
	Dial(t, "tcp", crashed.tcp, MessageOf(0, portTemplate+"0100 0006 0035"))
	dir := t.TempDir()
	Eventually(t, "synced", func() bool {
		parts := Glob(t, crashed.dir, "*.part")
		return len(parts) == 1 && bytes.HasSuffix(Read(t, parts[0]), Hex("0100 0006 0035"))
	})
	Must(t, os.CopyFS(dir, os.DirFS(crashed.dir)))
	start(t, func(cfg *collector.Config) { cfg.Dir = dir }).stop()
	Equal(t, "records", Table(Dump(t, dir), "sourceTransportPort"), "53")
	Contains(t, string(Read(t, FlowFiles(t, dir)[0])), `"recovered":true`)
}

func TestEachFaultOfAListenerIsNamed(t *testing.T) {
	for url, cause := range map[string]string{
		"127.0.0.1:4739":       "must start with",
		"udp://::1":            "in brackets",
		"tcp://127.0.0.1?ca=x": "only tls:// and dtls:// take options",
		"tls://127.0.0.1":      "needs ?cert=",
	} {
		_, err := collector.ParseListener(url)
		Fails(t, err, cause)
	}
}

func TestAnUnfinishedFileThatTheKeyDoesNotAuthenticateStaysUnsigned(t *testing.T) {
	id := Identity(t, "collector")
	dir := t.TempDir()
	var forged []byte
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(m []byte) { forged = append(forged, m...) })
	peer := &manifest.Session{Transport: "tls", ExporterCertificate: id.Chain[0].Raw}
	Must(t, flowipfix.BeginFile(w, &manifest.Head{Checkpointed: true, Session: peer}))
	forged = append(forged, MessageOf(0, portTemplate+"0100 0006 0035")...)
	Must(t, os.WriteFile(filepath.Join(dir, "tls-20261220T120000Z-0000000001.ipfix.7.part"), forged, 0o600))
	log := Log(t)
	start(t, func(cfg *collector.Config) {
		cfg.Dir = dir
		cfg.Signer = Signer(id)
	}).stop()
	Equal(t, "records", Table(Dump(t, dir), "sourceTransportPort"), "53")
	Equal(t, "signatures", len(Glob(t, dir, "*.p7s")), 0)
	Contains(t, log.String(), "stays unsigned")
}

func TestCollectingGoesOnWhenTheDirectoryIsRemoved(t *testing.T) {
	c := start(t, defaults)
	conn := Dial(t, "tcp", c.tcp, MessageOf(0, portTemplate+"0100 0006 0035"))
	Eventually(t, "a file is open", func() bool { return len(Glob(t, c.dir, "*.part")) == 1 })
	Must(t, os.RemoveAll(c.dir))
	Send(t, conn, MessageOf(1, "0100 0006 0050"))
	Eventually(t, "both messages are taken", func() bool { return c.Stats.Messages.Load() == 2 })
	c.stop()
	Equal(t, "records", Table(Dump(t, c.dir), "sourceTransportPort"), "53\n80")
}

// rotate waits until the collector has taken the given total of messages, and makes the next message begin a file.
func (c *running) rotate(t *testing.T, messages uint64) {
	Eventually(t, "the messages are taken", func() bool { return c.Stats.Messages.Load() == messages })
	Must(t, c.Reload())
}

func TestAllOptionsInForceAreInTheNextFile(t *testing.T) {
	c := start(t, func(cfg *collector.Config) { cfg.RotateSize = 64 << 10 })
	conn := Dial(t, "tcp", c.tcp,
		MessageOf(0, "0003 0012 0101 0002 0001 00950004 00a00008  0101 0010 00000000 00000000000003e8"),
		// The template's id is reused, for three samplers and their rates.
		MessageOf(1, "0003 0016 0101 0003 0001 00900001 00300001 00320002"+
			"0101 0010 01 01 000a 01 02 0014 01 03 001e"),
		MessageOf(4, "0003 0012 0102 0002 0001 000a0004 00520004  0002 0010 0100 0002 00160004 00300001"))
	for first := 0; first < 40000; first += 8000 {
		var rows strings.Builder
		for i := range 8000 {
			fmt.Fprintf(&rows, "%08x 65746830", first+i)
		}
		Send(t, conn, MessageOf(uint32(4+first), "0102 fa04"+rows.String()))
	}
	c.rotate(t, 8)
	Send(t, conn, MessageOf(40004, "0100 0009 00000005 01"), MessageOf(40005, "0100 000e 00000006 02 00000007 03"))
	c.rotate(t, 10)
	c.stop()
	files := FlowFiles(t, c.dir)
	var got []string
	readAll(t, files[len(files)-1:], false, func(r *ipfix.Record, viewOf view.Lazy) error {
		if !r.Template.IsOptions() {
			got = append(got, fmt.Sprint(viewOf().Start.UnixMilli(), " ", viewOf().Sampling))
		}
		return nil
	})
	Equal(t, "starts and rates", strings.Join(got, ", "), "1005 10, 1006 20, 1007 30")
	Equal(t, "interfaces", strings.Count(Table(DumpAll(t, files[len(files)-1]), "interfaceName"), "eth0"), 40000)
}

func TestAWithdrawalOverUDPIsIgnored(t *testing.T) {
	c := start(t, defaults)
	Dial(t, "udp", c.udp,
		MessageOf(0, portTemplate+"0100 0006 0035"),
		MessageOf(1, "0002 0008 0100 0000  0100 0006 0050"), // withdraws the template, and then uses it
		MessageOf(2, "0002 0008 0002 0000"),                 // withdraws all templates
		MessageOf(2, "0100 0006 0051"))
	c.rotate(t, 4)
	c.stop()
	Equal(t, "ports", Table(Dump(t, c.dir), "sourceTransportPort"), "53\n80\n81")
}

func TestDataIsStoredAgainWhenItsTemplateComesInALaterFile(t *testing.T) {
	c := start(t, defaults)
	conn := Dial(t, "udp", c.udp, MessageOf(0, "0100 0006 0035"))
	c.rotate(t, 1)
	Send(t, conn, MessageOf(1, portTemplate+"0100 0006 0050"))
	c.rotate(t, 2)
	c.stop()
	Equal(t, "ports", Table(Dump(t, FlowFiles(t, c.dir)[1]), "sourceTransportPort"), "53\n80")
	Equal(t, "stored", c.Stats.Stored.Load(), 2)
}

func TestNetFlowV9MayUseSeveralPorts(t *testing.T) {
	c := start(t, defaults)
	Dial(t, "udp", c.udp, V9Packet(0, "0000 000c 0100 0001 0007 0002"))
	Dial(t, "udp", c.udp, V9Packet(1, "0100 0006 0035"))
	c.rotate(t, 2)
	c.stop()
	Equal(t, "ports", Table(Dump(t, c.dir), "sourceTransportPort"), "53")
	Equal(t, "sessions", c.Stats.Sessions.Load(), 1)
	Equal(t, "gaps", c.Stats.Gaps.Load(), 0)
}

func TestUnsignedFilesAreDeletedBySizeAndByAge(t *testing.T) {
	c := start(t, func(cfg *collector.Config) { cfg.KeepSize = 8 << 10 })
	Must(t, os.WriteFile(filepath.Join(c.dir, "notes.ipfix"), make([]byte, 20<<10), 0o600))
	conn := Dial(t, "tcp", c.tcp)
	for i := range uint32(20) {
		Send(t, conn, MessageOf(i, portTemplate+fmt.Sprintf("0100 0006 %04x", 10+i)))
		c.rotate(t, uint64(i+1))
	}
	c.stop()
	var size int
	for _, path := range Glob(t, c.dir, "tcp*") {
		size += len(Read(t, path))
	}
	Between(t, "bytes kept", size, 7<<10+1, 8<<10)
	Contains(t, Table(Dump(t, Glob(t, c.dir, "tcp*")...), "sourceTransportPort"), "28\n29")
	start(t, func(cfg *collector.Config) {
		cfg.Dir = c.dir
		cfg.KeepFor = time.Nanosecond
	}).stop()
	EqualSlices(t, "files left", Glob(t, c.dir, "*"), []string{filepath.Join(c.dir, "notes.ipfix")})
}

func TestALinkToAPipeUnderTheNextNameGetsNoRecords(t *testing.T) {
	c := start(t, defaults)
	pipe := filepath.Join(t.TempDir(), "pipe")
	Must(t, syscall.Mkfifo(pipe, 0o600))
	reader, err := os.OpenFile(pipe, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	Must(t, err)
	defer func() { Must(t, reader.Close()) }()
	for second := range 600 { // the name has the time at which the message arrives
		name := manifest.Name("tcp", time.Now().Add(time.Duration(second)*time.Second), 1)
		Must(t, os.Symlink(pipe, filepath.Join(c.dir, name)))
	}
	Dial(t, "tcp", c.tcp, MessageOf(0, portTemplate+"0100 0006 0035"))
	awaitOne(t, "messages", &c.Stats.Messages)
	c.stop()
	leaked, _ := reader.Read(make([]byte, 100))
	Equal(t, "bytes in the pipe", leaked, 0)
	stored := Glob(t, c.dir, "tcp-*2.ipfix")
	Equal(t, "files under the next free name", len(stored), 1)
	Equal(t, "ports", Table(Dump(t, stored...), "sourceTransportPort"), "53")
}

func TestAllLossesOfEarlierRunsTakeOneFile(t *testing.T) {
	dir := t.TempDir()
	for lost := range 20 {
		Must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(".lost-", lost+1)), nil, 0o600))
	}
	start(t, func(cfg *collector.Config) { cfg.Dir = dir }).stop()
	Equal(t, "files", len(Glob(t, dir, "*")), 1)
	Contains(t, string(Read(t, FlowFiles(t, dir)[0])), `"lostRecords":210`)
}
