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
	ports    []string
	method   string
	ringSize ringSize
}

// ringSize knows whether it was given, by a flag or by the config file.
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
	f.StringVar(&o.method, "capture", "afpacket", "the capture method: `afpacket|ebpf`")
}

func (o *liveOptions) register(f *pflag.FlagSet) {
	o.registerPorts(f)
	f.BoolVar(&o.Mirror, "mirror", false, "the interfaces only mirror: switch offloads off, and with eBPF drop frames once seen")
	f.Var(units.NumberIn(&o.Workers, 0), "workers", "meter live traffic with `N` workers (default: half the cores, up to 4); 1 keeps a file on one core")
	o.ringSize.Size = capture.DefaultRingSize
	f.Var(&o.ringSize, "ring-size", "each worker's capture ring")
}

func (o *liveOptions) checkPorts() error {
	o.Ports, o.EBPF = nil, o.method == "ebpf"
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
	return oneOf("capture", o.method, "afpacket", "ebpf")
}

// check completes the configuration for workers that are pinned to cpus, if any.
func (o *liveOptions) check(cpus []int) error {
	// The kernel's side of capture and the outputs need cores too.
	o.FewerWorkers = o.Workers == 0 && len(cpus) == 0
	o.Workers = cmp.Or(o.Workers, len(cpus), min(max(runtime.NumCPU()/2, 1), 4))
	o.RingSize, o.SmallerRings = int(o.ringSize.Size), !o.ringSize.given
	return cmp.Or(
		o.checkPorts(),
		within("workers", o.Workers, 1, capture.MaxWorkers),
		within("ring-size", o.ringSize.Size, capture.MinRingSize, capture.MaxRingSize),
	)
}
