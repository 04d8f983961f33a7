package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
)

var minimal = Ether(IP("192.0.2.1", "192.0.2.2"), UDP(1, 9), Payload(18))

// config returns a Config with every feature that the kernel has, and all tunnels. It demands root.
func config(t testing.TB, workers, ringSize int) *Config {
	Root(t)
	Must(t, rlimit.RemoveMemlock())
	steering := Steering{Workers: workers, Decap: packet.AllTunnels, seed: 1}
	return &Config{Steering: steering, Features: Probe(), RingSize: ringSize, Drop: true}
}

func load(t testing.TB, cfg *Config) *Capture {
	t.Helper()
	c, err := Load(cfg)
	if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(c.Close)
	return c
}

// eachBuild runs a test with the programs as this kernel gets them, and as older kernels and other
// CPU architectures do.
func eachBuild(t *testing.T, workers, ringSize int, test func(*testing.T, *Capture)) {
	eachBuildOf(t, *config(t, workers, ringSize), test)
}

func eachBuildOf(t *testing.T, usual Config, test func(*testing.T, *Capture)) {
	for name, change := range map[string]func(*Config){
		"native":            func(*Config) {},
		"weak order":        func(cfg *Config) { cfg.weakOrder = true },
		"one buffer":        func(cfg *Config) { cfg.MultiBuffer, cfg.TCX = false, false },
		"oldest":            func(cfg *Config) { cfg.Features = Features{} },
		"oldest weak order": func(cfg *Config) { cfg.Features, cfg.weakOrder = Features{}, true },
	} {
		t.Run(name, func(t *testing.T) {
			cfg := usual
			change(&cfg)
			test(t, load(t, &cfg))
		})
	}
}

// receive runs the XDP program on a frame the given number of times, on this thread's CPU.
func (c *Capture) receive(frame []byte, times int) error {
	_, err := run(c.Inbound, frame, times)
	return err
}

// run runs a program repeatedly, and returns the kernel's figure for the time of one run. It blocks
// signals meanwhile, since the library starts over when it is interrupted.
func run(program *ebpf.Program, frame []byte, times int) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, before unix.Sigset_t
	all.Val[0] = ^all.Val[0]
	if err := unix.PthreadSigmask(unix.SIG_BLOCK, &all, &before); err != nil {
		return 0, err
	}
	_, each, err := program.Benchmark(frame, times, nil)
	return each, errors.Join(err, unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil))
}

// onCPU runs f on the nth of the CPUs that the test may use. n wraps around.
func onCPU(t testing.TB, n int, f func() error) {
	var allowed, one unix.CPUSet
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := unix.SchedGetaffinity(0, &allowed)
	for cpu := 0; err == nil && one.Count() == 0; cpu = (cpu + 1) % 1024 {
		if allowed.IsSet(cpu) {
			if n == 0 {
				one.Set(cpu)
			}
			n--
		}
	}
	for _, err := range []error{err, unix.SchedSetaffinity(0, &one), f(), unix.SchedSetaffinity(0, &allowed)} {
		if err != nil {
			t.Error(err)
		}
	}
}

// drain calls each with every frame that is in the ring, and returns their number.
func drain(r *Ring, each func(*packet.Frame)) (total int) {
	var frames [packet.BatchSize]packet.Frame
	for {
		n := r.Read(frames[:], 0)
		if n == 0 {
			return total
		}
		for i := range n {
			each(&frames[i])
		}
		total += n
	}
}

func ignore(*packet.Frame) {}

// numbered returns a minimal frame that has the sender and n in its payload, for numberOf to read.
func numbered(sender byte, n int) []byte {
	frame := slices.Clone(minimal)
	frame[50] = sender
	binary.BigEndian.PutUint32(frame[51:], uint32(n))
	return frame
}

func numberOf(f *packet.Frame) (sender byte, n int) {
	return f.Data[50], int(binary.BigEndian.Uint32(f.Data[51:]))
}

func TestFramesOfEveryLengthArriveWhole(t *testing.T) {
	cfg := config(t, 1, 32<<10)
	for _, cfg.LongFrames = range []bool{false, true} {
		everyLength(t, cfg)
	}
}

func everyLength(t *testing.T, cfg *Config) {
	eachBuildOf(t, *cfg, func(t *testing.T, c *Capture) {
		random := rand.NewChaCha8([32]byte{})
		for length := 14; length < 3000; length += 1 + length/600*100 {
			frame := make([]byte, length)
			_, _ = random.Read(frame)
			Must(t, c.receive(frame, 1))
			Equal(t, "frames", drain(c.Rings[0], func(f *packet.Frame) {
				Equal(t, "length", int(f.Length), length)
				want := frame[:min(length, MaxCaptured(cfg.LongFrames))]
				EqualSlices(t, fmt.Sprint("bytes of a frame of length ", length), f.Data, want)
			}), 1)
		}
	})
}

func TestOneCPUCanUseTheWholeRing(t *testing.T) {
	const ringSize, sent = 1 << 20, 20_000
	eachBuild(t, 1, ringSize, func(t *testing.T, c *Capture) {
		for cpu := range runtime.NumCPU() { // each CPU claims a block, and keeps it
			onCPU(t, cpu, func() error { return c.receive(minimal, 1) })
		}
		drain(c.Rings[0], ignore)
		for lap := range 3 {
			before := c.Rings[0].Dropped()
			onCPU(t, lap, func() error { return c.receive(minimal, sent) })
			kept := drain(c.Rings[0], ignore)
			Equal(t, "kept + dropped", kept+int(c.Rings[0].Dropped()-before), sent)
			AtLeast(t, "bytes of the ring in use", kept*(SampleSize+64), ringSize*9/10+1)
		}
	})
}

func TestABacklogIsReadInTheOrderOfArrival(t *testing.T) {
	cfg := config(t, 1, 256<<10)
	cfg.ExactTimes = true
	c := load(t, cfg)
	random := rand.New(rand.NewPCG(1, 2))
	var sent, next int
	for range 3 {
		for end := sent + 1500; sent < end; {
			onCPU(t, random.IntN(runtime.NumCPU()), func() (err error) {
				for n := 1 + random.IntN(1+random.IntN(30)); n > 0 && err == nil; n-- {
					err = c.receive(numbered(0, sent), 1)
					sent++
				}
				return err
			})
		}
		drain(c.Rings[0], func(f *packet.Frame) {
			if _, n := numberOf(f); n != next {
				t.Fatalf("frame %d came in place of %d", n, next)
			}
			next++
		})
		Equal(t, "frames", next, sent)
	}
}

func TestCPUsThatOverloadARingLoseOnlyWhatTheyCount(t *testing.T) {
	const (
		senders = 4
		bursts  = 12
		burst   = 1000 // frames
	)
	eachBuild(t, 1, 32<<10, func(t *testing.T, c *Capture) {
		var sending sync.WaitGroup
		for sender := range senders {
			sending.Go(func() {
				onCPU(t, sender, func() (err error) {
					for n := 0; n < bursts && err == nil; n++ {
						err = c.receive(numbered(byte(sender), n), burst)
					}
					return err
				})
			})
		}
		done := make(chan struct{})
		go func() { sending.Wait(); close(done) }()
		var latest [senders]int
		kept := 0
		for last := false; !last; time.Sleep(50 * time.Microsecond) {
			select {
			case <-done:
				last = true
			default:
			}
			kept += drain(c.Rings[0], func(f *packet.Frame) {
				sender, n := numberOf(f)
				if n < latest[sender] || !bytes.Equal(f.Data, numbered(sender, n)) {
					t.Errorf("after burst %d came %x", latest[sender], f.Data)
				}
				latest[sender] = n
			})
		}
		AtLeast(t, "dropped frames", c.Rings[0].Dropped(), 1)
		Equal(t, "kept + dropped", kept+int(c.Rings[0].Dropped()), senders*bursts*burst)
	})
}

func TestAPreemptingRunIsCountedAsADrop(t *testing.T) {
	c := load(t, config(t, 1, 32<<10))
	for i := range c.cpuStates {
		c.cpuStates[i].Running = 1
	}
	Must(t, c.receive(minimal, 1))
	Equal(t, "kept frames", drain(c.Rings[0], ignore), 0)
	Equal(t, "dropped frames", c.Rings[0].Dropped(), 1)
}

func TestReadingAllocatesNothing(t *testing.T) {
	c := load(t, config(t, 1, 2<<20))
	Must(t, c.receive(minimal, 20_000))
	var frames [packet.BatchSize]packet.Frame
	Equal(t, "allocations", testing.AllocsPerRun(100, func() {
		if c.Rings[0].Read(frames[:], 0) != len(frames) {
			t.Error("the ring ran dry")
		}
	}), 0)
}
