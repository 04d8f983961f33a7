package main

import (
	"cmp"
	"fmt"
	"runtime"

	"github.com/spf13/pflag"

	"flowprobe/internal/capture"
	"flowprobe/internal/cli/units"
)

// liveOptions are the flags of live capture.
type liveOptions struct {
	capture.LiveConfig
	ports    []string // the values of -i, as typed
	method   string
	ringSize ringSize
}

// ringSize is the value of --ring-size. It records whether a flag or the configuration file set it, because only the
// default may be reduced if the rings don't fit.
type ringSize struct {
	units.Size
	given bool
}

func (s *ringSize) Set(text string) error {
	s.given = true
	return s.Size.Set(text)
}

func (o *liveOptions) registerPorts(f *pflag.FlagSet) {
	f.StringArrayVarP(&o.ports, "interface", "i", nil, "capture on `IFACE[,index=N][,dir=in|out]` (repeatable)")
	f.StringVar(&o.method, "capture", "afpacket", "capture with `afpacket|ebpf`")
}

func (o *liveOptions) register(f *pflag.FlagSet) {
	o.registerPorts(f)
	f.BoolVar(&o.Mirror, "mirror", false,
		"the interfaces carry only mirrored traffic: turn the NIC's offloads off and, with eBPF, "+
			"drop frames once they are captured")
	f.Var(units.NumberIn(&o.Workers, 0), "workers",
		"meter live traffic with `N` workers (default: half the CPUs, up to 4); for a file, 1 means a single CPU")
	o.ringSize.Size = capture.DefaultRingSize
	f.Var(&o.ringSize, "ring-size", "give each worker a capture ring of this size")
}

// checkPorts parses -i and --capture into the capture configuration.
func (o *liveOptions) checkPorts() error {
	o.EBPF = o.method == "ebpf"
	o.Ports = nil
	for _, text := range o.ports {
		port, err := capture.ParsePort(text)
		if err != nil {
			return usageError(fmt.Sprintf("-i %s: %v", text, err))
		}
		o.Ports = append(o.Ports, port)
	}
	if len(o.Ports) > capture.MaxPorts {
		return usageError(fmt.Sprintf("give at most %d interfaces", capture.MaxPorts))
	}
	return checkChoice("capture", o.method, "afpacket", "ebpf")
}

// check validates the flags and completes the capture configuration. cpus is the value of --cpus; without --workers,
// each of those CPUs gets a worker.
func (o *liveOptions) check(cpus []int) error {
	o.FewerWorkers = o.Workers == 0 && len(cpus) == 0
	// The default leaves CPUs for the kernel's side of capture and for the outputs.
	defaultWorkers := min(max(runtime.NumCPU()/2, 1), 4)
	o.Workers = cmp.Or(o.Workers, len(cpus), defaultWorkers)
	o.RingSize = int(o.ringSize.Size)
	o.SmallerRings = !o.ringSize.given
	return cmp.Or(
		o.checkPorts(),
		checkRange("workers", o.Workers, 1, capture.MaxWorkers),
		checkRange("ring-size", o.ringSize.Size, capture.MinRingSize, capture.MaxRingSize),
	)
}
