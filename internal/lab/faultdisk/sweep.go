package faultdisk

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"flowprobe/internal/lab/testenv"
)

// Fault is what goes wrong at an operation.
type Fault string

// These are the faults that a Sweep injects. Each value completes the sentence "operation N ...".
const (
	FailsOnce Fault = "fails once"
	Breaks    Fault = "fails from then on"
	Fills     Fault = "finds the disk full from then on"
	PowerCut  Fault = "is cut off"
)

// Sweep tries each fault at each operation of a run. R is what the run has reported to its user so far, such as the
// number of records that it has synced; Check holds the surviving files to that promise.
type Sweep[R comparable] struct {
	Dir   string // the working directory, which is overwritten for each run and each check
	Start Image  // the content of Dir before each run
	// Run does the work under test in Dir through d, and keeps the report up to date.
	Run func(d *Disk, report *R)
	// Check restarts in Dir, which holds what survived the fault, and returns an error if the report was not kept.
	Check func(d *Disk, fault Fault, report R) error
}

// Try runs the sweep, and returns the number of crash points tried. The first failed check ends the test. A run with an
// injected error ends in a power cut too. With testing.Short, only every seventh operation is tried.
func (s Sweep[R]) Try(t *testing.T) (points int) {
	t.Helper()
	random := rand.New(rand.NewPCG(1, 2))
	// Points with equal outcomes need only one check.
	type outcome struct {
		fault  Fault
		image  [32]byte
		report R
	}
	type point struct {
		outcome
		n    int   // the operation at which the fault struck
		left Image // the files that survived
	}
	// One run without errors gives the power cuts: a few before each operation, and after the last.
	var cuts []point
	var report R
	clean := s.disk(t, s.Start)
	cut := func(n int, _ bool) error {
		for _, chance := range []float64{0, 0.3, 0.7, 1} {
			result := outcome{fault: PowerCut, report: report}
			cuts = append(cuts, point{result, n, clean.Cut(chance, random)})
		}
		return nil
	}
	clean.Before = cut
	s.Run(clean, &report)
	_ = cut(clean.Operations()+1, false)

	seen := map[outcome]bool{}
	check := func(p point) {
		points++
		p.image = p.left.Digest()
		if seen[p.outcome] {
			return
		}
		seen[p.outcome] = true
		if err := s.Check(s.disk(t, p.left), p.fault, p.report); err != nil {
			t.Fatalf("operation %d %s, with the report %+v and the files %s:\n%v",
				p.n, p.fault, p.report, p.left, err)
		}
	}
	isTaken := func(n int) bool { return !testing.Short() || n%7 == 0 }
	for _, p := range cuts {
		if isTaken(p.n) {
			check(p)
		}
	}
	for n := 1; n <= clean.Operations(); n++ {
		for _, fault := range []Fault{FailsOnce, Breaks, Fills} {
			if isTaken(n) {
				p := point{outcome: outcome{fault: fault}, n: n}
				d := s.disk(t, s.Start)
				d.Before = fault.at(n)
				s.Run(d, &p.report)
				p.left = d.Cut(0.5, random)
				check(p)
			}
		}
	}
	return points
}

// at returns a function for Disk.Before that injects the fault, starting with operation first.
func (f Fault) at(first int) func(n int, writes bool) error {
	return func(n int, writes bool) error {
		switch {
		case f == FailsOnce && n == first, f == Breaks && n >= first:
			return unix.EIO
		case f == Fills && n >= first && writes:
			return unix.ENOSPC
		}
		return nil
	}
}

// disk restores image to the working directory, and returns a new Disk for it.
func (s Sweep[R]) disk(t *testing.T, image Image) *Disk {
	testenv.Must(t, image.Restore(s.Dir))
	d, err := New(s.Dir)
	testenv.Must(t, err)
	return d
}

// String lists the files and their sizes, each on a new line.
func (m Image) String() (text string) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		text += fmt.Sprintf("\n\t%s, %d bytes", name, len(m[name]))
	}
	return text
}

// TempDir is t.TempDir, but in memory if the host has /dev/shm, since a sweep rewrites its directory many times.
func TempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "faultdisk-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// ImageOf returns a snapshot of dir.
func ImageOf(t *testing.T, dir string) Image {
	d, err := New(dir)
	testenv.Must(t, err)
	return d.Cut(0, nil)
}
