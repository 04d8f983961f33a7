package e2e_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/cli/units"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
)

// load sends up to 20,000 frames a second in the background, cycling through 4,000 flows, and at most 2.4 million in
// all. The function stop ends it and returns the number sent; it may be called more than once.
func load(t *testing.T, wire *netlab.Wire) (stop func() int) {
	frames := NewFlows(4000)
	done := make(chan struct{})
	result := make(chan int, 1)
	go func() {
		sent := 0
		defer func() { result <- sent }()
		for ; sent < 2_400_000; sent += 200 {
			select {
			case <-done:
				return
			case <-time.After(10 * time.Millisecond):
			}
			if err := wire.Send(frames[sent%len(frames):][:200]...); err != nil {
				t.Error(err)
				return
			}
		}
	}()
	stop = sync.OnceValue(func() int {
		close(done)
		return <-result
	})
	t.Cleanup(func() { stop() })
	return stop
}

func TestKillsLoseNothingThatWasSynced(t *testing.T) {
	t.Parallel()
	l, dir := newLab(t), t.TempDir()
	random := rand.New(rand.NewPCG(1, 1))
	stop := load(t, l.port("eth1"))
	kills := 50
	if testing.Short() {
		kills = 5
	}
	synced := map[string]uint64{} // the records that the log promises, by file
	syncLine := regexp.MustCompile(`synced file=(\S+) records=(\d+)\n`)
	for i := range kills {
		compression := []string{"none", "gzip", "bzip2"}[i%3]
		p := command(t, probe, "run", "-v", "-i", "eth1", "--out-dir", dir, "--rotate", "200ms", "--sync", "20ms",
			"--max-flows", "100", "--ring-size", "1MB",
			"--compress", compression, "--checksums="+strconv.FormatBool(i%2 == 0)).start(l.host)
		if i%5 > 0 { // every fifth probe may be killed while it recovers the files of the one before
			p.await("synced")
		}
		time.Sleep(time.Duration(random.IntN(40+i%5*60)) * time.Millisecond)
		Must(t, p.Process.Kill())
		for _, m := range syncLine.FindAllStringSubmatch(p.wait(-1).err.String(), -1) {
			synced[m[1]], _ = strconv.ParseUint(m[2], 10, 64)
		}
	}
	stop()
	l.run("-i", "eth1", "--out-dir", dir).stop()
	Equal(t, "temporary files", len(Glob(t, dir, "*.part")), 0)
	recovered := 0
	for _, f := range verify(t, 0, "--first", "1", dir).Files {
		if f.Recovered {
			recovered++
		}
		held := uint64(len(Dump(t, f.Path)))
		if held < synced[f.Path] || held != f.Records {
			t.Errorf("%s holds %d records; %d were synced, and it claims %d", f.Path, held, synced[f.Path], f.Records)
		}
		delete(synced, f.Path)
		if f.Recovered && strings.HasSuffix(f.Path, ".ipfix") {
			ipfixDump(t, f.Path, "--stats")
		}
	}
	Equal(t, "synced files that are gone", len(synced), 0)
	AtLeast(t, "recovered files", recovered, kills/2+1)
}

func TestASecondProbeIsRefused(t *testing.T) {
	t.Parallel()
	l, dir := newLab(t), t.TempDir()
	l.run("-i", "lo", "--out-dir", dir)
	exits(t, 1, probe, "run", "-r", demoPcap(t), "--out-dir", dir).says("another probe is writing there")
}

func TestNoPacketIsLostAcross100Rotations(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("takes ten seconds")
	}
	l, dir := newLab(t), t.TempDir()
	wire := l.port("eth1")
	p := l.run("-i", "eth1", "--out-dir", dir, "--rotate", "100ms", "--idle-timeout", "50ms", "--ring-size", "64MB",
		"--compress", "gzip")
	stop := load(t, wire)
	Eventually(t, "rotated", func() bool { return strings.Count(p.err.String(), "sealed") > 100 })
	sent := uint64(stop())
	p.stop()
	var received uint64
	files := verify(t, 0, dir).Files
	for i, f := range files {
		received += f.Period.Received
		if i > 0 {
			Equal(t, "periods join", f.Period.Start, files[i-1].Period.End)
		}
	}
	Equal(t, "frames in the periods", received, sent)
	Equal(t, "packets in the records", PacketsIn(Dump(t, dir)), sent)
}

// smallDisk returns a directory on a file system of 16 MB. The function fill takes all of its free space, and the
// function free that it returns gives the space back.
func smallDisk(t *testing.T) (dir string, fill func() (free func())) {
	Root(t)
	dir = t.TempDir()
	Must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=16m"))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir, func() func() {
		filler := filepath.Join(dir, "filler")
		Fails(t, os.WriteFile(filler, make([]byte, 17<<20), 0o600), "no space left")
		return func() { Must(t, os.Remove(filler)) }
	}
}

func TestAFullDiskCostsOnlyWhatIsReported(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire, collector := l.port("eth1"), ListenUDP(t, l.host.Do)
	dir, fill := smallDisk(t)
	p := l.run("-i", "eth1", "--out-dir", dir, "--export", collector.URL(), "--rotate", "500ms", "--sync", "50ms",
		"--max-flows", "100", "--metrics", metricsAddress)
	stop := load(t, wire)
	p.await("sealed")
	free := fill()
	p.await("no space left on device")
	Eventually(t, "records are lost", func() bool { return l.metric("output_lost_records_total") > 0 })
	time.Sleep(1200 * time.Millisecond) // the disk stays full across rotations, which must not repeat the warning
	sealed := strings.Count(p.err.String(), "sealed")
	free()
	Eventually(t, "files are sealed again", func() bool { return strings.Count(p.err.String(), "sealed") > sealed+1 })
	made := uint64(stop())
	p.stop().says(collector.URL() + ": " + units.Count(made) + " records delivered, 0 lost")
	Equal(t, "warnings", strings.Count(p.err.String(), "cannot write"), 1)

	var lost uint64
	for _, f := range verify(t, 0, "--first", "1", dir).Files {
		lost += f.Period.LostRecords
	}
	AtLeast(t, "lost records", lost, 1)
	Equal(t, "written + reported lost", uint64(len(Dump(t, dir)))+lost, made)
	p.says(units.Count(lost) + " lost with")
	files := FlowFiles(t, dir)
	total := Table(DumpAll(t, files[len(files)-1]), "notSentFlowTotalCount")
	Equal(t, "the total in the last file", total, fmt.Sprint(lost))
}

func TestAStopOnAFullDiskReportsItsLoss(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	wire := l.port("eth1")
	dir, fill := smallDisk(t)
	start := func() *process {
		return l.run("-i", "eth1", "--out-dir", dir, "--rotate", "8784h", "--sync", "10ms", "-v",
			"--metrics", metricsAddress)
	}
	reported := func() (lost uint64) {
		for _, f := range verify(t, 0, "--first", "1", dir).Files {
			lost += f.Period.LostRecords
			Equal(t, f.Path+": unknown", f.LossUnknown, false)
		}
		return lost
	}

	p := start().await("synced") // this probe has reserved the space to seal its file
	fill()
	l.deliver(wire, NewFlows(2000)...)
	p.stop().says("2,000 lost")
	Equal(t, "reported at the stop", reported(), 2000)

	free := fill()
	p = start() // this probe has no room for a reserve, so its journal passes the loss on to the next start
	l.deliver(wire, NewFlows(1000)...)
	Must(t, p.Process.Signal(unix.SIGTERM))
	p.wait(1).says("1,000 lost", "the next start")
	free()
	start().stop()
	Equal(t, "reported after the next start", reported(), 3000)
}
