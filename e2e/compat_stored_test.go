package e2e_test

// These tests have each release write directories and spools, and today's binary go on with them.

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// minuteOfFlows returns a capture of n flows of one packet, spread over a minute that begins some minutes after Epoch.
func minuteOfFlows(t *testing.T, minute, n int) string {
	start := Epoch.Add(time.Duration(minute) * time.Minute)
	return Write(t, "in.pcap", Pcap(Spaced(start, time.Minute/time.Duration(n), NewFlows(n)...)))
}

// oneChain demands that a directory verifies as one chain from its first position on.
func oneChain(t *testing.T, dir string, flags ...string) {
	t.Helper()
	report := verify(t, 0, append(flags, "--ca", cert, "--first", "1", dir)...)
	Equal(t, "chains", len(report.Chains), 1)
}

func TestAReleasesDirectoryGoesOnAsOneChain(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		for _, compression := range []string{"none", "gzip", "bzip2"} {
			dir := t.TempDir()
			flags := []string{"run", "--out-dir", dir, "--rotate", "20s", "--checksums",
				"--compress", compression, "-r"}
			log := run(t, r.binary, append(flags, minuteOfFlows(t, 0, 100))...).err.String()
			log += run(t, probe, append(flags, minuteOfFlows(t, 1, 100))...).err.String()
			oneChain(t, dir, "--links", Write(t, "log", []byte(log)))
			Equal(t, compression+": packets", PacketsIn(Dump(t, dir)), 200)
		}
	})
}

func TestRetentionGoesOnOverAReleasesFiles(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		dir := t.TempDir()
		flags := []string{"run", "--out-dir", dir, "--rotate", "5s", "--keep-size", "30K", "-r"}
		run(t, r.binary, append(flags, minuteOfFlows(t, 0, 100))...)
		released := FlowFiles(t, dir)
		verify(t, 0, "--ca", cert, dir)
		run(t, probe, append(flags, minuteOfFlows(t, 1, 100))...)
		verify(t, 0, "--ca", cert, dir)
		if _, err := os.Stat(released[0]); err == nil {
			t.Errorf("retention has left the release's oldest file, %s", released[0])
		}
	})
}

func TestWhatAReleasesCrashLeftIsStillRead(t *testing.T) {
	const flows = 20_000 // more than a file buffers
	eachRelease(t, func(t *testing.T, r *release) {
		dir := t.TempDir()
		run(t, r.binary, "run", "--out-dir", dir, "-r", minuteOfFlows(t, 0, 100))
		p := command(t, r.binary, "run", "--out-dir", dir, "--rotate", "365d", "--idle-timeout", "1s", "-r", "-")
		input, err := p.StdinPipe()
		Must(t, err)
		p.start(nil)
		_, err = input.Write(Read(t, minuteOfFlows(t, 1, flows)))
		Must(t, err)
		var open string
		Eventually(t, "the open file has two blocks", func() bool {
			for _, open = range Glob(t, dir, "flows-*.part") {
				if info, err := os.Stat(open); err == nil && info.Size() > 400<<10 {
					return true
				}
			}
			return false
		})
		Must(t, p.Process.Signal(syscall.SIGKILL))
		p.finish()
		// A kill may cut the last message short. This one always does.
		Must(t, os.Truncate(open, int64(len(Read(t, open))-1)))
		records := func(path string) int {
			shown := command(t, probe, "dump", "--format", "json", path).start(nil).finish()
			return strings.Count(shown.out.String(), "\n")
		}
		whole := records(open)

		run(t, probe, "run", "--out-dir", dir, "-r", minuteOfFlows(t, 2, 100))
		if r.commit == firstRelease { // its open files have no checkpoints
			Equal(t, "records before the operator vouches", len(Dump(t, dir)), 200)
			rest := Glob(t, dir, "*.rest")[0]
			run(t, probe, "sign", rest)
			AtLeast(t, "records that are vouched for", records(rest), whole)
			Equal(t, "records", records(dir), 200+records(rest))
		} else { // the kill may have come between the last block and its checkpoint
			Between(t, "records", len(Dump(t, dir)), 200+whole/3, 200+whole)
		}
		oneChain(t, dir)
	})
}

func TestAReleasesSpoolIsDelivered(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		host, spool := Host(t), t.TempDir()
		flags := []string{"run", "--spool", spool, "--export", "tcp://" + loopbackCollector, "-r"}
		command(t, r.binary, append(flags, minuteOfFlows(t, 0, 3000))...).start(host).wait(1).says("3,000 spooled")
		collector := ListenTCP(t, host.Do, loopbackCollector, true)
		command(t, probe, append(flags, minuteOfFlows(t, 1, 100))...).start(host).wait(0)
		Equal(t, "packets", PacketsIn(collector.Await(t, 3100)), 3100)
	})
}

func TestAReleasesCollectorDirectoryGoesOn(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		host, dir := Host(t), t.TempDir()
		listen, export := authenticatedURLs(t)
		for minute, binary := range []string{r.binary, r.binary, probe, probe} {
			p := command(t, binary, "collect", "--out-dir", dir, "--listen", listen).start(host).await("listening")
			command(t, probe, "run", "--export", export, "-r", minuteOfFlows(t, minute, 100)).start(host).wait(0)
			p.await("sealed").stop()
		}
		oneChain(t, dir)
		Equal(t, "packets", PacketsIn(Dump(t, dir)), 400)
	})
}

func TestWhatAReleasesCollectorLeftInACrashIsRecoveredOnce(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		host, dir := Host(t), t.TempDir()
		listen, export := authenticatedURLs(t)
		collect := func(binary string) *process {
			flags := []string{"collect", "--out-dir", dir, "--listen", listen, "--sync", "10ms", "--rotate", "365d"}
			return command(t, binary, flags...).start(host).await("listening")
		}
		p := collect(r.binary)
		flows, _ := meter(t, minuteOfFlows(t, 0, 1000))
		slow := command(t, probe, "replay", "--rate", "5", "--export", export, flows).start(host)
		Eventually(t, "the open file has a record", func() bool {
			parts := Glob(t, dir, "*.part")
			return len(parts) == 1 && command(t, probe, "dump", parts[0]).start(nil).finish().out.String() != ""
		})
		Must(t, errors.Join(p.Process.Kill(), slow.Process.Kill()))
		p.finish()
		crashed := CopyDirectory(t, dir)

		collect(probe).stop()
		recovered := len(Dump(t, dir))
		AtLeast(t, "recovered records", recovered, 1)
		if r.commit == firstRelease { // its open files have no checkpoints
			Equal(t, "signatures", len(Glob(t, dir, "*.p7s")), 0)
			run(t, probe, "sign", dir)
		}
		run(t, probe, "verify", "--quiet", "--ca", cert, dir).
			saysOnlyIf(r.commit == secondRelease, "do not show that its records are in no other file")

		for _, path := range slices.Concat(Glob(t, crashed, "*.part"), Glob(t, crashed, ".*.marks")) {
			Must(t, os.WriteFile(filepath.Join(dir, filepath.Base(path)), Read(t, path), 0o600))
		}
		p = collect(probe)
		Must(t, p.Process.Kill()) // the journal is this release's now, so a crash no longer excuses the copy
		p.finish()
		collect(probe).stop()
		Equal(t, "records after a copy was put back", len(Dump(t, dir)), recovered)
	})
}
