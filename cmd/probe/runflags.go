package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/flowcache"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/meter"
)

// runOptions are the flags of `probe run`.
type runOptions struct {
	iface   string
	files   []string
	write   string
	outDir  string
	exports []string
	force   bool
	signing signingOptions
	meter   meter.Config
	records flowipfix.Config
}

func (o *runOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	f.StringVarP(&o.iface, "interface", "i", "", "capture on `IFACE`")
	f.StringArrayVarP(&o.files, "read", "r", nil, "read a pcap or pcapng `FILE`")
	f.StringVarP(&o.write, "write", "w", "", "write the flows to `FILE`")
	f.StringVar(&o.outDir, "out-dir", "", "write the flows to files in `DIR`")
	f.StringArrayVar(&o.exports, "export", nil, "send the flows to `URL`: udp://HOST[:PORT]")
	f.BoolVar(&o.force, "force", false, "let -w overwrite a file")
	o.signing.register(f)
	f.IntVar(&o.meter.Cache.MaxFlows, "max-flows", 1_000_000, "hold `N` flows, and export early beyond that")
	f.DurationVar(&o.meter.Cache.ActiveTimeout, "active-timeout", time.Minute, "report a long flow this often")
	f.DurationVar(&o.meter.Cache.IdleTimeout, "idle-timeout", 15*time.Second, "end a flow after this much silence")
	f.IntVar(&o.meter.QueueRecords, "queue", 256<<10, "in live capture, let `N` records wait for each output")
	f.Uint32Var(&o.records.Domain, "domain", 1, "observation domain `ID`")
}

// maxTimeout is what the flowActiveTimeout and flowIdleTimeout elements hold.
const maxTimeout = 0xffff * time.Second

func within[T int | time.Duration](flag string, v, low, high T) error {
	if v < low || v > high {
		return usageError(fmt.Sprintf("--%s must be from %v to %v, not %v", flag, low, high, v))
	}
	return nil
}

func (o *runOptions) check() error {
	switch {
	case (o.iface == "") == (len(o.files) == 0):
		return usageError("give either -i IFACE or -r FILE")
	case o.write != "" && o.outDir != "":
		return usageError("give either -w FILE or --out-dir DIR")
	case o.write == "" && o.outDir == "" && len(o.exports) == 0:
		return usageError("say where the flows go: -w FILE, --out-dir DIR or --export URL")
	}
	return cmp.Or(
		o.signing.check(),
		within("max-flows", o.meter.Cache.MaxFlows, 1, flowcache.MaxFlows),
		within("active-timeout", o.meter.Cache.ActiveTimeout, time.Millisecond, maxTimeout),
		within("idle-timeout", o.meter.Cache.IdleTimeout, time.Millisecond, maxTimeout),
		within("queue", o.meter.QueueRecords, 1, 1<<26),
	)
}
