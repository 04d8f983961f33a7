//go:build guest

// This test sets the clock, which only a guest of kernels/run may do.

package e2e_test

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func setClock(t *testing.T, by time.Duration) {
	to := unix.NsecToTimeval(time.Now().Add(by).UnixNano())
	Must(t, unix.Settimeofday(&to))
}

func TestAClockThatIsAYearAheadDeletesNoFile(t *testing.T) {
	const year = 365 * 24 * time.Hour
	l, dir := newLab(t), t.TempDir()
	l.port("eth1")
	flags := []string{"-i", "eth1", "--out-dir", dir, "--rotate", "500ms", "--keep-for", "30d"}
	awaitFiles := func() {
		want := len(Glob(t, dir, "*.ipfix")) + 2
		Eventually(t, "two more files are sealed", func() bool { return len(Glob(t, dir, "*.ipfix")) >= want })
	}
	aYearAhead := func(during func()) {
		setClock(t, year)
		defer setClock(t, -year)
		during()
	}
	p := l.run(flags...)
	awaitFiles()
	aYearAhead(awaitFiles)
	awaitFiles()
	p.stop().says("the clock has jumped: deletion by age is held")
	aYearAhead(func() {
		p = l.run(flags...)
		awaitFiles()
		p.stop().says("the clock has jumped, or the probe has paused")
	})
	run(t, probe, "verify", "--ca", cert, "--first", "1", dir)
}
