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

// The faults.
const (
	FailsOnce Fault = "fails once"
	Breaks    Fault = "fails from then on"
	Fills     Fault = "finds the disk full from then on"
	PowerCut  Fault = "is cut off"
)

// Sweep tries each fault at each operation of a run. R is what the run has
// reported so far, such as the records that it has synced.
type Sweep[R comparable] struct {
	Dir   string // that Start is restored to
	Start Image
	// Run works in Dir, and keeps the report up to date.
	Run func(d *Disk, report *R)
	// Check restarts in Dir, which holds what the run left.
	Check func(d *Disk, fault Fault, report R) error
}

// Try returns the number of points tried. Each failing run ends in a power cut
// too. With testing.Short, it takes only every seventh operation.
func (s Sweep[R]) Try(t *testing.T) (points int) {
	t.Helper()
	random := rand.New(rand.NewPCG(1, 2))
	type outcome struct {
		fault  Fault
		image  [32]byte
		report R
	}
	type point struct {
		outcome
		n    int
		left Image
	}
	var cuts []point
	var report R
	clean := s.disk(t, s.Start)
	cut := func(n int, _ bool) error {
		for _, chance := range []float64{0, 0.3, 0.7, 1} {
			cuts = append(cuts, point{outcome{fault: PowerCut, report: report}, n, clean.Cut(chance, random)})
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
			t.Fatalf("operation %d %s, with the report %+v and the files %s:\n%v", p.n, p.fault, p.report, p.left, err)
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
				p, d := point{outcome: outcome{fault: fault}, n: n}, s.disk(t, s.Start)
				d.Before = fault.at(n)
				s.Run(d, &p.report)
				p.left = d.Cut(0.5, random)
				check(p)
			}
		}
	}
	return points
}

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

func (s Sweep[R]) disk(t *testing.T, image Image) *Disk {
	testenv.Must(t, image.Restore(s.Dir))
	d, err := New(s.Dir)
	testenv.Must(t, err)
	return d
}

func (m Image) String() (text string) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		text += fmt.Sprintf("\n\t%s, %d bytes", name, len(m[name]))
	}
	return text
}

// TempDir returns a folder in memory, if the host has a place for one.
func TempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "faultdisk-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// ImageOf returns what a folder holds.
func ImageOf(t *testing.T, dir string) Image {
	d, err := New(dir)
	testenv.Must(t, err)
	return d.Cut(0, nil)
}
